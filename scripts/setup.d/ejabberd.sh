# shellcheck shell=bash
# ejabberd, which `make bench` compares the server with.

# Installing its package would start its service, so only what that needs is installed, and the
# package itself is unpacked into .cache/ejabberd.
setup_ejabberd() (
  local place=.cache/ejabberd needs
  [ ! -f "$place/usr/share/ejabberd/sql/pg.sql" ] || ! have erl || return 0
  have apt-get || die "the comparison needs Debian's or Ubuntu's package of ejabberd"
  as_root apt-get update -qq || true
  mapfile -t needs < <(apt-cache depends ejabberd | sed -n 's/^  Depends: \(erlang-.*\)/\1/p')
  install_package ejabberd erlang-p1-pgsql "${needs[@]}" || die "cannot install Erlang; see apt's error above"
  rm -rf "$place"
  mkdir -p "$place"
  cd "$place" || return
  apt-get download -qq -o APT::Sandbox::User="$(id -un)" ejabberd >&2
  dpkg-deb --extract ./*.deb .
  rm ./*.deb
)
