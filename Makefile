CARGO := scripts/with-cmake cargo
SOURCES = $(shell git ls-files --cached --others --exclude-standard $(1))

.PHONY: demo test test-system test-fleet lint audit release release-pgo deb bench bench-pgo soak fuzz

# The gateway in front of a built-in API, with commands to paste.
demo:
	$(CARGO) run --locked -- demo

# Needs only Rust and a C compiler.
test:
	$(CARGO) test --locked

# Against other programs: nginx, Caddy, Traefik, Envoy, promtool, systemd, PyJWT, dpkg, Laravel, Pebble, Chromium,
# oidc-provider. .ci/run lists their packages.
test-system:
	$(CARGO) test --locked --test gateway -- --ignored system::

# Three gateways on throwaway PostgreSQL and Redis servers, and the whole of `make test` again on PostgreSQL.
test-fleet:
	$(CARGO) test --locked --test gateway -- --ignored --test-threads 1 fleet::

# .ci/run installs these tools. The two djlint rules that are left out ask for Flask's url_for.
lint:
	rustfmt --check --edition 2024 $(call SOURCES,'*.rs')
	$(CARGO) clippy --locked --all-targets --all-features -- --deny warnings
	$(CARGO) clippy --locked --manifest-path fuzz/Cargo.toml --target-dir target -- --deny warnings
	cargo deny --locked check licenses sources bans
	shellcheck .ci/* scripts/* packaging/debian/p*
	luacheck --quiet $(call SOURCES,'*.lua')
	emmylua_check --config .emmyrc.json --warnings-as-errors src benches
	hadolint Dockerfile
	djlint --lint --profile jinja --ignore J004,J018 $(call SOURCES,'*.html')
	stylelint --config-basedir target/tools/node $(call SOURCES,'*.css')
	eslint $(call SOURCES,'*.cjs')
	phpcs -q --standard=PSR12 --extensions=php integrations/laravel tests/fixtures/laravel
	cd integrations/laravel && MAGO_LOG=warn mago analyze --minimum-fail-level warning

# Fetches the RustSec database, so it needs the internet.
audit:
	cargo deny --locked check advisories

release:
	$(CARGO) build --locked --release

# What the package and the image have. Faster to run, and slower to build: see docs/performance.md.
release-pgo:
	scripts/pgo

deb: release-pgo
	scripts/build-deb target/pgo/tcx-gateway target

# docs/performance.md has the packages that these need, and their results.
bench:
	$(CARGO) bench --locked --features internals --bench compare --bench decision

bench-pgo:
	scripts/pgo --bench

soak:
	$(CARGO) bench --locked --features internals --bench compare -- soak

fuzz:
	scripts/with-cmake scripts/fuzz
