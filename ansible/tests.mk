# Deployment: what an operator needs, and the tests that boot hosts. The Makefile includes this.
.PHONY: release lint-ansible test-deploy lock-deploy

# What a gateway imports, and tomli-w for `peerwatt chain key` on a validator.
GATEWAY_NEEDS := coincurve msgspec paho-mqtt pycryptodome pymodbus pyserial python-periphery tomli-w tzdata
LOCK_DEPLOY := uv pip compile -q --universal --python-version 3.11 --generate-hashes --no-header --no-annotate \
	-c requirements/dev.txt -

# Ansible, and in dist/ what it installs on the hosts.
release: $(VENV)/.deploy
	rm -f dist/peerwatt-*.whl
	$(BIN)/hatchling build --target wheel
	cp requirements/gateway.txt requirements/run.txt dist/

lint-ansible: $(VENV)/.deploy
	cd ansible && PATH="$(abspath $(BIN)):$$PATH" ansible-lint --project-dir . </dev/null

# Needs root, on Debian 12 or later.
test-deploy: $(VENV)/.dev lint-ansible release
	@scripts/apt-install mmdebstrap:mmdebstrap dpkg-dev:dpkg-scanpackages iproute2:ip openssh-client:ssh \
		curl:curl qemu-user-static:qemu-aarch64-static
	apt-get update -qq
	$(BIN)/pytest --timeout 1200 --durations 10 tests/deploy/slow

lock-deploy:
	printf '%s\n' $(GATEWAY_NEEDS) | $(LOCK_DEPLOY) -o requirements/gateway.txt
	printf '%s\n' ansible-core ansible-lint hatchling | $(LOCK_DEPLOY) -o requirements/deploy.txt

$(VENV)/.deploy: requirements/deploy.txt $(VENV)/.run
	$(BIN)/pip install -q --require-hashes -r requirements/deploy.txt
	@touch $@
