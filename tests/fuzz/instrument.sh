#!/usr/bin/env bash
# Cargo compiles the workspace's crates through this, so that libFuzzer sees which branches an input reaches.
[[ " $* " == *" build_script_build "* || " $* " == *" --print"* ]] && exec "$@"
exec "$@" -Cpasses=sancov-module -Cllvm-args=-sanitizer-coverage-{level=3,inline-8bit-counters,pc-table,trace-compares}
