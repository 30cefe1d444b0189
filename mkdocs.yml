site_name: torchsep
site_description: Audio source separation with statistical models, on PyTorch
strict: true
hooks: [docs/hooks.py]
exclude_docs: |
  *.py
  tables.yaml
  __pycache__/
validation: {omitted_files: warn, absolute_links: warn, unrecognized_links: warn, anchors: warn}

theme:
  name: material
  font: false  # the site asks nothing of any other host
  icon: {logo: material/waveform}
  features: [navigation.sections, navigation.footer, content.code.copy, search.highlight]
  palette:
    - {media: "(prefers-color-scheme: light)", scheme: default}
    - {media: "(prefers-color-scheme: dark)", scheme: slate}
extra_css: [site.css]
markdown_extensions:
  - pymdownx.superfences
  - pymdownx.arithmatex: {generic: true}
  - toc: {permalink: true}

nav:
  - Home: index.md
  - Jobs:
      - A song: songs.md
      - A band's stems: bands.md
      - Noisy speech: speech.md
      - A podcast: podcasts.md
      - A meeting: meetings.md
      - A film: films.md
      - Rooms and arrays: rooms.md
  - Training:
      - Models of a source: training.md
      - Networks: networks.md
  - Experiments:
      - Running them: experiments.md
      - Results: results.md
      - Quality: quality.md
      - Speed and memory: performance.md
  - Library:
      - Python: python.md
      - Notebook: examples/stacking.ipynb.md
      - Examples: examples.md
      - Configs and stacks: configs.md
      - Layers: layers.md
      - Reference: reference.md
      - Algorithms: algorithms.md
  - Look up:
      - Installing: installing.md
      - Command line: command-line.md
      - Choosing a method: methods.md
      - File formats: files.md
      - Long recordings: long-recordings.md
      - Stability and upgrading: upgrading.md
  - Project:
      - Contributing: CONTRIBUTING.md
      - Architecture: architecture.md
      - Credits: torchsep/pretrained/CREDITS.md
      - Citing: CITATION.cff.md
