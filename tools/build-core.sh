#!/bin/sh
# Builds the Rust core as src/cargo-build/libtmvn.a. Makevars runs it in src/ and removes that folder after linking.
#   sh ../tools/build-core.sh [TARGET-TRIPLE]
# With TMVN_TARGET_DIR (an absolute path) set, cargo builds there, and the next installation reuses its work.
set -e
. ../tools/find-cargo.sh

triple=${1:-}
target_dir=${TMVN_TARGET_DIR:-cargo-build/target}
mkdir -p cargo-build

set -- --release --locked -j2 --lib --manifest-path rust/Cargo.toml --target-dir "$target_dir"
if [ -n "$triple" ]; then
  set -- "$@" --target "$triple"
fi
if [ -f rust/vendor.tar.xz ]; then
  # A release must neither reach the network nor write in the user's home.
  xz -dc rust/vendor.tar.xz | tar -xf - -C cargo-build
  CARGO_HOME="$(pwd)/cargo-build/home"
  export CARGO_HOME
  set -- "$@" --offline \
    --config 'source.crates-io.replace-with="bundled"' --config 'source.bundled.directory="cargo-build/vendor"'
fi

cargo build "$@"
cp "$target_dir/${triple:-.}/release/libtmvn.a" cargo-build/libtmvn.a
