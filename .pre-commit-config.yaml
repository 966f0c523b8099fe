# `pre-commit install --hook-type pre-commit --hook-type pre-push` sets these up.
repos:
  - repo: local
    hooks:
      - id: lint
        name: ruff, mypy and the import order
        entry: make lint
        language: system
        types: [python]
        pass_filenames: false
      - id: test
        name: every check
        entry: make test
        language: system
        stages: [pre-push]
        always_run: true
        pass_filenames: false
