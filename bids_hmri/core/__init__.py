"""What every part uses: errors, images, tables, findings, the catalogue of maps and the parallel map."""
