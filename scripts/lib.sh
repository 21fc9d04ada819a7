# shellcheck shell=bash
# The functions that the scripts share. Sourcing this file moves to the top of the checkout. Each
# need_* function installs or builds what is missing.

cd "$(dirname "${BASH_SOURCE[0]}")/.." || exit
PATH=$PATH:$HOME/.cargo/bin:/usr/sbin:/sbin

die() {
    echo "error: $*" >&2
    exit 1
}

step() { printf '\n== %s\n' "$*"; }

as_root() {
    if ((EUID == 0)); then
        "$@"
    else
        command -v sudo >/dev/null || die "as root, run: $*"
        sudo "$@"
    fi
}

# Installs each of the named Debian packages that is not installed yet.
need_packages() {
    local package missing=()
    if ! command -v dpkg-query >/dev/null; then
        echo "This is not Debian or Ubuntu; assuming that these packages are installed: $*" >&2
        return
    fi
    for package; do
        [[ $(dpkg-query -Wf '${db:Status-Status}' "$package" 2>/dev/null) == installed ]] ||
            missing+=("$package")
    done
    ((${#missing[@]})) || return 0
    ((EUID == 0)) || command -v sudo >/dev/null || die "as root, run: apt-get install ${missing[*]}"
    echo "Installing ${missing[*]}" >&2
    as_root apt-get update -qq
    as_root env DEBIAN_FRONTEND=noninteractive \
        apt-get install -qq -y --no-install-recommends "${missing[@]}" >/dev/null
}

# Unpacks a package into the folder $1 without installing it. The remaining arguments are a command
# that prints the package's name.
unpack_package() {
    local folder=$1
    shift
    mkdir -p "$folder"
    download() { (cd "$folder" && apt-get download -qq -o APT::Sandbox::User="$(id -un)" "$("$@")"); }
    download "$@" 2>/dev/null || { as_root apt-get update -qq && download "$@"; } || return
    dpkg-deb -x "$folder"/*.deb "$folder"
    rm "$folder"/*.deb
}

# Puts the program $1 of the package $2 on the PATH. Installing a server's package would start the
# server, so the package is only unpacked.
need_unpacked() {
    local folder
    command -v apt-get >/dev/null && ! command -v "$1" >/dev/null || return 0
    folder=$(realpath -m "${CARGO_TARGET_DIR:-target}/$1")
    [[ -x $folder/usr/bin/$1 ]] || unpack_package "$folder" echo "$2"
    PATH=$PATH:$folder/usr/bin
}

# Since Debian 13, promtool has a package of its own.
need_prometheus() {
    need_unpacked prometheus prometheus
    need_unpacked promtool promtool
}

# Debian's mininet depends on Open vSwitch's daemon, and has no use for it here.
need_mininet() {
    need_packages net-tools ethtool python3-pkg-resources
    need_unpacked mn mininet
    export PYTHONPATH=${PATH##*:}/../lib/python3/dist-packages${PYTHONPATH:+:$PYTHONPATH}
}

need_etcd() {
    need_unpacked etcd etcd-server
    need_unpacked etcdctl etcd-client
}

need_rust() {
    local wanted found
    wanted=$(sed -n 's/^rust-version = "\(.*\)"/\1/p' Cargo.toml)
    found=$(rustc --version 2>/dev/null | cut -d' ' -f2) || true
    printf '%s\n' "$wanted" "${found:-0}" | sort -CV ||
        die "Concise needs Rust $wanted or later, and found ${found:-none}." \
            "Install it from https://rustup.rs, or run: rustup update stable"
    need_packages ca-certificates gcc libc6-dev pkgconf
}

need_toolchain() {
    need_rust
    need_packages libclang-dev libdpdk-dev libpcap-dev
}

# Puts a Python with the packages of scripts/requirements.txt first on the PATH.
need_python() {
    local venv
    venv=$(realpath -m "${CARGO_TARGET_DIR:-target}/venv")
    if ! cmp -s scripts/requirements.txt "$venv/requirements.txt"; then
        need_packages python3-venv
        python3 -m venv --clear "$venv"
        "$venv/bin/pip" install -q --disable-pip-version-check -r scripts/requirements.txt
        cp scripts/requirements.txt "$venv"
    fi
    PATH=$venv/bin:$PATH
}

# Builds the release binary and puts it first on the PATH.
need_concise() {
    need_toolchain
    cargo build --release --locked
    PATH=$(realpath "${CARGO_TARGET_DIR:-target}/release"):$PATH
}

# Builds the C library, and names its folder to the tests and benchmarks. They set PKG_CONFIG_PATH
# only for their own commands, because a change to that variable makes cargo build most crates again.
# shellcheck disable=SC2120
need_library() {
    CONCISE_LIBRARY=$(scripts/library "$@") || exit
    export CONCISE_LIBRARY
}

# Moves to a new scratch folder. At exit, the script's background jobs are ended and the folder is
# removed.
enter_scratch() {
    scratch=$(mktemp -d)
    export CONCISE_RUNTIME_DIR=$scratch
    trap 'jobs -p | xargs -r kill 2>/dev/null; wait; rm -rf "$scratch"' EXIT
    cd "$scratch" || exit
}

# Waits until process $1 has written the text $3 to its log file $2.
await_log() {
    local _
    for _ in {1..1200}; do
        grep -qs "$3" "$2" && return
        kill -0 "$1" 2>/dev/null || break
        sleep 0.05
    done
    cat "$2" >&2
    die "the process ended or timed out before it logged '$3'"
}
