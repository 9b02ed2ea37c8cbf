#!/usr/bin/env bash
# Installs the system packages that are missing, or prints the one command that does.
# Usage: prerequisites.sh [test] [fuzz]
set -euo pipefail

python=${PYTHON:-python3}
missing=()
need() {
    local package=$1
    shift
    "$@" >/dev/null 2>&1 || missing+=("$package")
}
has_header() { echo "#include <$1>" | cc -E ${CFLAGS:-} "${@:2}" -; }
has_python_headers() { has_header Python.h -I"$("$python" -c 'import sysconfig; print(sysconfig.get_path("include"))')"; }
is_17_or_later() { "$1" -version 2>&1 | grep -Eq '(version "|javac )(1[7-9]|[2-9][0-9])'; }
java_package() { # releases after Debian 12 have no Java 17, and a later one serves
    if apt-cache show "openjdk-17-$1-headless" >/dev/null 2>&1; then echo "openjdk-17-$1-headless"; else echo "default-$1-headless"; fi
}

need python3-venv "$python" -c 'import venv, ensurepip'
need build-essential has_header stdio.h
need python3-dev has_python_headers
need liblzo2-dev has_header lzo/lzo1z.h
is_17_or_later java || missing+=("$(java_package jre)")
[ -n "${KAFKA_HOME:-}" ] || need maven command -v mvn
for purpose in "$@"; do
    case $purpose in
        test)
            is_17_or_later javac || missing+=("$(java_package jdk)")
            need chromium command -v chromium chromium-browser google-chrome
            need curl command -v curl
            need openssh-server test -x /usr/sbin/sshd
            ;;
        fuzz)
            need clang command -v clang
            need libclang-rt-dev test -d "$(clang -print-runtime-dir 2>/dev/null)"
            ;;
    esac
done

if [ ${#missing[@]} -gt 0 ]; then
    as_root=()
    [ "$(id -u)" = 0 ] || as_root=(sudo -n)
    if ! { command -v apt-get && "${as_root[@]}" true; } >/dev/null 2>&1; then
        echo "Some system packages are missing. Run this, or your system's equivalent, then try again:" >&2
        echo "    sudo apt-get update && sudo apt-get install -y ${missing[*]}" >&2
        exit 1
    fi
    if [[ " ${missing[*]} " == *" openssh-server "* ]]; then
        # The package would start a server on every interface. The tests run their own, on loopback.
        "${as_root[@]}" install -D -m 644 /dev/null /etc/ssh/sshd_not_to_be_run
        echo "Installing OpenSSH's server switched off; delete /etc/ssh/sshd_not_to_be_run to use it." >&2
    fi
    "${as_root[@]}" apt-get update -qq
    "${as_root[@]}" env DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends "${missing[@]}"
fi

"$python" -c 'import sys; sys.exit(sys.version_info < (3, 11))' || {
    echo "nsebus needs Python 3.11 or later; name one with: make PYTHON=python3.11" >&2
    exit 1
}
