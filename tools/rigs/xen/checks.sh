# shellcheck shell=dash
# What dom0 and the guest both use.

# matches FILE PATTERN...: each extended pattern is in some line.
matches() {
  local file="$1" pattern
  shift
  for pattern; do
    grep -Eq -- "$pattern" "$file" || fail "no line matches '$pattern' in: $(cat "$file")"
  done
}

# says COMMAND PATTERN...: the command succeeds, and its output matches.
says() {
  eval "$1" >/tmp/output 2>&1 || fail "$1: $(cat /tmp/output)"
  shift
  matches /tmp/output "$@"
}

# refuses COMMAND PATTERN...: the command fails, and its output matches.
refuses() {
  ! eval "$1" >/tmp/output 2>&1 || fail "this should have failed: $1"
  shift
  matches /tmp/output "$@"
}

holds() { [ "$(cat "$1")" = "$2" ]; }

# Prints a checksum of stdin.
sum() { md5sum | cut -d ' ' -f 1; }
