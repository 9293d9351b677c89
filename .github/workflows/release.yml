# On a tag, builds the archives and the image. It keeps them with the run, and publishes nothing.
name: Release

on:
  push:
    tags: ["v*"]

permissions:
  contents: read

jobs:
  archives:
    runs-on: ubuntu-24.04
    # The Linux program needs a glibc as new as this container's, which is 2.35.
    container: ubuntu:22.04
    steps:
      - name: Install the compilers
        run: |
          apt-get update
          apt-get install --yes --no-install-recommends build-essential ca-certificates curl gcc-mingw-w64-x86-64 git nasm
          git config --global --add safe.directory "$GITHUB_WORKSPACE"
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
      - uses: dtolnay/rust-toolchain@1.95.0
        with:
          targets: x86_64-pc-windows-gnu
      - name: Build the archives
        run: python3 release/build.py
      - name: Check that the tag is this version's
        run: test -e "dist/entitled-${GITHUB_REF_NAME#v}-linux-x86_64.tar.gz"
      - uses: actions/upload-artifact@v4
        with:
          name: archives
          path: dist

  image:
    runs-on: ubuntu-24.04
    steps:
      - uses: actions/checkout@v4
      - name: Build the image
        run: |
          docker build --file deploy/Dockerfile --tag "entitled:${GITHUB_REF_NAME#v}" .
          docker run --rm "entitled:${GITHUB_REF_NAME#v}" --version
          docker save --output entitled-image.tar "entitled:${GITHUB_REF_NAME#v}"
      - uses: actions/upload-artifact@v4
        with:
          name: image
          path: entitled-image.tar
