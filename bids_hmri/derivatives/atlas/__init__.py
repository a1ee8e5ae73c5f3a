"""The built-in atlas. LICENSE.md gives its origin and terms."""
