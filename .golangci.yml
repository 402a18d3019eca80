version: "2"

run:
  timeout: 20m
  tests: true

linters:
  default: standard
  enable:
    - bodyclose
    - copyloopvar
    - depguard
    - durationcheck
    - errorlint
    - makezero
    - misspell
    - nolintlint
    - unconvert
    - unparam
    - wastedassign
  settings:
    depguard:
      rules:
        engine:
          files:
            - "**/node-agent/**"
            - "!**/node-agent/internal/kube/**"
          deny:
            - pkg: k8s.io
              desc: only node-agent/internal/kube imports Kubernetes
            - pkg: sigs.k8s.io
              desc: only node-agent/internal/kube imports Kubernetes
            - pkg: kubevirt.io
              desc: only node-agent/internal/kube imports Kubernetes
            - pkg: github.com/godwit-storage/godwit/api
              desc: only node-agent/internal/kube imports the API types
            - pkg: github.com/godwit-storage/godwit/internal/kubeapi
              desc: only node-agent/internal/kube imports Kubernetes
    nolintlint:
      require-explanation: true
      require-specific: true
  exclusions:
    presets:
      # Unchecked Close, Remove and printing. Sync and Write stay checked.
      - std-error-handling

formatters:
  enable:
    - gofmt
    - goimports
  settings:
    goimports:
      local-prefixes:
        - github.com/godwit-storage/godwit

issues:
  max-issues-per-linter: 0
  max-same-issues: 0
