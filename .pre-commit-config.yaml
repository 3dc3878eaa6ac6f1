# `make check` installs the tools, and `.venv/bin/pre-commit install` then turns these hooks on.
# They take seconds. Types and tests are left to `make check`.
repos:
  - repo: local
    hooks:
      - id: ruff
        name: Lint Python
        entry: .venv/bin/ruff check --fix
        language: system
        types: [python]
      - id: ruff-format
        name: Format Python
        entry: .venv/bin/ruff format
        language: system
        types: [python]
      - id: imports
        name: Check the borders between packages
        entry: .venv/bin/lint-imports
        language: system
        files: \.py$|^pyproject\.toml$
        pass_filenames: false
      - id: solidity
        name: Lint Solidity, and check its format
        entry: make lint-solidity
        language: system
        files: \.sol$
        pass_filenames: false
