# shellcheck shell=bash
# Installing Debian's packages. To be sourced.

# Print those of the given packages that are not installed.
missing_packages() {
    local package
    for package; do
        if ! dpkg-query -W -f '${db:Status-Status}\n' "$package" 2>/dev/null | grep -x installed >/dev/null; then
            echo "$package"
        fi
    done
}

can_be_root() {
    [ "$(id -u)" = 0 ] && return
    command -v sudo >/dev/null || return
    sudo -n true 2>/dev/null || { [ -t 0 ] && echo "Installing Debian's packages needs sudo." && sudo -v; }
}

as_root() {
    if [ "$(id -u)" = 0 ]; then "$@"; else sudo "$@"; fi
}

# Install those of the given packages that are missing. Without root, say how and fail.
install_packages() {
    local missing
    mapfile -t missing < <(missing_packages "$@")
    [ ${#missing[@]} = 0 ] && return
    if ! can_be_root; then
        cat >&2 <<END
Some of Debian's packages are missing, and installing them needs root. Have this run:

    sudo apt-get update
    sudo apt-get install --no-install-recommends ${missing[*]}

END
        return 1
    fi
    echo "Installing Debian's ${missing[*]}"
    # One unreachable source fails the update, though the others may hold all that is wanted.
    as_root apt-get update -qq || true
    as_root env DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends \
        --no-remove -o DPkg::Lock::Timeout=300 "${missing[@]}" </dev/null >/dev/null
}
