site_name: bids-hmri
site_dir: build/site
use_directory_urls: false  # so that the site also opens from a folder
theme:
  name: readthedocs
  highlightjs: false  # it would be fetched from the network
extra_css: [site.css]
strict: true
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn
nav:
  - Start:
      - index.md
      - tutorial.md
      - usage.md
      - troubleshooting.md
      - glossary.md
  - Your data:
      - import.md
      - dataset.md
      - study.md
      - outputs.md
      - settings.md
      - clusters.md
  - Maps:
      - methods.md
      - anatomy.md
      - phase.md
      - further-maps.md
  - Statistics:
      - group.md
      - longitudinal.md
      - analyses.md
      - patients.md
  - More:
      - toolbox.md
      - validation.md
      - simulation.md
      - api.md
      - architecture.md
