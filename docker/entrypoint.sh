#!/bin/sh
# `docker run --user` gives a uid that has no name and no home, and caches need both.
if [ ! -w "${HOME:-}" ]; then
    HOME="$(mktemp -d)" || HOME=/
fi
export HOME USER="${USER:-uid$(id -u)}"
exec deq-train "$@"
