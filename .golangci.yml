version: "2"
linters:
  default: standard
  enable:
    - bodyclose
    - copyloopvar
    - errorlint
    - exhaustive
    - gocritic
    - intrange
    - lll
    - misspell
    - modernize
    - nolintlint
    - revive
    - unconvert
    - unparam
    - usestdlibvars
    - usetesting
  settings:
    errcheck:
      # Messages for a person: there is nowhere to report that one could not be printed.
      exclude-functions:
        - fmt.Fprint
        - fmt.Fprintf
        - fmt.Fprintln
    exhaustive:
      default-signifies-exhaustive: true
    gocritic:
      enabled-checks: [initClause] # a call that does work must not hide in an if
    lll:
      line-length: 140
      tab-width: 4
    nolintlint:
      require-explanation: true
      require-specific: true
  exclusions:
    rules:
      # An error from these says only that the connection is gone, which its next read or write reports too.
      - linters: [errcheck]
        text: '(Close\w*|Deadline|SetLinger|Discard)` is not checked'
      # A Reader returns io.EOF itself, and one that is wrapped in another error is no clean end.
      - linters: [errorlint]
        source: '[!=]= io\.EOF'
      # Tests, the lab and the load generators check outcomes, not each call on the way.
      - linters: [errcheck, bodyclose]
        path: '_test\.go|internal/lab/|internal/differential/|bench/'
formatters:
  enable: [gofmt, goimports]
  settings:
    goimports:
      local-prefixes: [github.com/svcbproxy/svcbproxy]
issues:
  max-same-issues: 0
  max-issues-per-linter: 0
