# Compile, model and tests, on a runner of your own that has open-p4studio installed
# (https://github.com/p4lang/open-p4studio). Give the runner the label below, password-free sudo,
# and SDE_INSTALL in its environment. It runs as root, so no pull request starts it.
name: Tofino model

on:
  workflow_dispatch:

permissions:
  contents: read

concurrency: tofino-model

jobs:
  model:
    runs-on: [self-hosted, linux, x64, open-p4studio]
    timeout-minutes: 240
    steps:
      - uses: actions/checkout@v4
      - name: Compile, start the model, and test
        run: sudo --preserve-env=SDE,SDE_INSTALL ci/model.sh
      - name: Give the work tree back to the runner
        if: always()
        run: sudo chown -R "$(id -u):$(id -g)" .
