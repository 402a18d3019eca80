GO ?= go

# Every command compiles with the same flags, so that the product, its tests, the
# linters and the Kubernetes programs share one build cache. The flags save compile
# time: they leave out DWARF, which stack traces and profiles do not need, and do
# not optimise Kubernetes' generated code, which is on no data path.
export CGO_ENABLED := 0
export GOFLAGS := $(shell $(GO) env GOFLAGS) $(shell cat hack/goflags)

# With a compiler on every core, their own threads and garbage collection only compete.
BUILD := GOGC=400 GOMAXPROCS=1 GOFLAGS='$(GOFLAGS) -p=$(shell nproc)' $(GO) build
STRIP := -ldflags '-s -w'

KUBE_VERSION := $(shell awk '$$1 == "k8s.io/kubernetes" { print $$2 }' hack/tools/go.mod)
KUBE_FLAGS := -ldflags '-s -w -X k8s.io/component-base/version.gitVersion=$(KUBE_VERSION)'
CONTROL_PLANE := k8s.io/kubernetes/cmd/kube-apiserver go.etcd.io/etcd/server/v3
TOOLS_MODULE := hack/tools/go.mod hack/tools/go.sum

FUZZTIME ?= 10s
VERSION ?= $(shell awk '$$1 == "version:" { print $$2 }' charts/godwit/Chart.yaml)
PLATFORMS ?= linux/amd64 linux/arm64 darwin/amd64 darwin/arm64

.DEFAULT_GOAL := help
# One go command already uses every core, and two would compile the same packages.
.NOTPARALLEL:

.PHONY: help
help: ## List the targets
	@awk -F ':.*## ' '/^[a-z0-9-]+:.*## / { printf "  %-16s %s\n", $$1, $$2 }' $(MAKEFILE_LIST)

.PHONY: sandbox
sandbox: cluster bin/sandbox bin/kubectl ## Build bin/godwit, bin/sandbox, bin/kubectl and what they need

.PHONY: demo
demo: cluster bin/demo ## Kill a volume's primary in the middle of writes, and verify the data
	@bin/demo

.PHONY: test
test: sandbox bin/controller-gen ## Run all tests but the VM's, the data path's under the race detector
	@GO='$(GO)' hack/test.sh

.PHONY: test-race
test-race: sandbox bin/controller-gen ## The same with the race detector in the controller and the agents too
	@GO='$(GO)' RACE=all hack/test.sh

.PHONY: test-vm
test-vm: cluster bin/sandbox ## Boot Linux guests through failovers, restores and a lost site
	@hack/fetch-kernel.sh bin/guest || echo "No kernel was fetched; the test looks for one in /boot."
	$(GO) test -vet=off -count=1 -timeout 20m -v -run '$(RUN)' ./test/vm

.PHONY: test-lockstep
test-lockstep: cluster ## Run QEMU pairs under COLO through kills and partitions
	@hack/fetch-kernel.sh bin/guest || echo "No kernel was fetched; the test looks for one in /boot."
	$(GO) test -vet=off -count=1 -timeout 20m -v -run '$(RUN)' ./test/lockstep

.PHONY: test-sim-long
test-sim-long: ## Run the simulation with 20000 seeds
	$(GO) test ./node-agent/internal/simulation -seeds 20000 -timeout 0

.PHONY: test-sim-sabotage
test-sim-sabotage: ## Plant bugs in the protocol, and require the simulation to catch each
	$(GO) test ./node-agent/internal/simulation -run Planted -v -timeout 0 -sabotage

.PHONY: chaos
chaos: cluster bin/sandbox bin/chaos ## Run the fault campaign for 30 minutes, or as ARGS say (needs root)
	bin/chaos $(ARGS)

.PHONY: fuzz
fuzz: ## Run each fuzz target for FUZZTIME
	@GO='$(GO)' hack/fuzz.sh $(FUZZTIME)

.PHONY: bench
bench: cluster bin/bench-speed ## Measure speed beside qemu-nbd, nbdkit and, with CEPH=1, Ceph, and draw the chart
	@bin/bench-speed -chart docs/speed.svg $(if $(CEPH),-ceph)

.PHONY: bench-failover
bench-failover: cluster bin/bench-failover ## Measure failover, catch-up, opening and compaction against their targets
	@bin/bench-failover

.PHONY: bench-checkpoint
bench-checkpoint: cluster bin/bench-checkpoint ## Measure checkpoints and restores against their targets
	@hack/fetch-kernel.sh bin/guest || echo "No kernel was fetched; the benchmark looks for one in /boot."
	@bin/bench-checkpoint

.PHONY: bench-mirror
bench-mirror: cluster bin/sandbox bin/bench-mirror ## Measure mirroring over a long link against its targets
	@bin/bench-mirror

.PHONY: bench-lockstep
bench-lockstep: cluster bin/bench-lockstep ## Measure a VM pair's disks against their targets, beside QEMU's replication
	@bin/bench-lockstep

.PHONY: bench-migrate
bench-migrate: cluster bin/sandbox bin/bench-migrate bin/bench-index ## Measure migration against its targets, beside rsync and casync
	@hack/debian-images.sh bin/debian
	@bin/bench-migrate

.PHONY: bench-scale
bench-scale: cluster bin/bench-scale ## Measure what more data and more volumes cost an agent, against the targets
	@bin/bench-scale

.PHONY: dist
dist: bin/helm bin/dist ## Fill dist/ with the archives, the chart and the install manifest of VERSION
	@bin/dist -version "$$VERSION" -image "$$IMAGE" -platforms "$$PLATFORMS"
dist test-dist: export VERSION := $(VERSION)
dist: export PLATFORMS := $(PLATFORMS)

.PHONY: lint
lint: bin/golangci-lint ## Run go vet and golangci-lint
	$(GO) vet ./...
	bin/golangci-lint run ./...

.PHONY: generate
generate: bin/controller-gen ## Regenerate the deep-copy functions, the CRDs and the roles
	hack/generate.sh

.PHONY: check-generated
check-generated: bin/controller-gen ## Fail if a generated file is out of date or a go.mod is untidy
	@GO='$(GO)' hack/check-generated.sh

# What a sandbox runs. Before the first build of the control plane, its modules
# download while godwit compiles the packages that the two have in common. The
# go command makes as many requests at once as GOMAXPROCS.
.PHONY: cluster first-build
cluster: $(if $(KUBEBUILDER_ASSETS)$(wildcard bin/kube-apiserver),,first-build) bin/godwit bin/kube-apiserver bin/etcd
first-build:
	@echo "==> Downloading modules and building godwit (about 3 minutes on 2 cores the first time)"
	@GOMAXPROCS=16 $(GO) list -C hack/tools -deps $(CONTROL_PLANE) >/dev/null 2>&1 & \
	GOMAXPROCS=16 $(GO) list -deps ./cmd/godwit >/dev/null && $(BUILD) $(STRIP) -o bin/godwit ./cmd/godwit; \
	status=$$?; wait; exit $$status

# The go command knows best whether these are up to date.
HACKS := $(addprefix bin/,sandbox demo chaos dist $(addprefix bench-,speed failover checkpoint mirror lockstep migrate scale))
.PHONY: bin/godwit $(HACKS)
bin/godwit:
	@$(BUILD) $(STRIP) -o $@ ./cmd/godwit
$(HACKS):
	@$(BUILD) $(STRIP) -o $@ ./hack/$(@F)
.PHONY: bin/bench-index
bin/bench-index:
	@$(GO) test -vet=off -c -o $@ ./node-agent/internal/blockindex

ifdef KUBEBUILDER_ASSETS
FROM_ASSETS := bin/etcd bin/kube-apiserver $(if $(wildcard $(KUBEBUILDER_ASSETS)/kubectl),bin/kubectl)
$(FROM_ASSETS):
	@test -x "$(KUBEBUILDER_ASSETS)/$(@F)" || { echo "KUBEBUILDER_ASSETS has no $(@F): correct it or unset it" >&2; exit 1; }
	@mkdir -p bin
	ln -sf "$$(realpath "$(KUBEBUILDER_ASSETS)/$(@F)")" $@
else
# A pattern rule makes both of its targets in one run.
%/kube-apiserver %/etcd: $(TOOLS_MODULE)
	@echo "==> Building kube-apiserver $(KUBE_VERSION) and etcd (about 5 minutes on 2 cores the first time; KUBEBUILDER_ASSETS skips it)"
	@$(BUILD) -C hack/tools $(KUBE_FLAGS) -o ../../bin/.new/ $(CONTROL_PLANE)
	@mv bin/.new/server bin/etcd && mv bin/.new/kube-apiserver bin/ && rmdir bin/.new
endif

ifeq ($(filter bin/kubectl,$(FROM_ASSETS)),)
bin/kubectl: $(TOOLS_MODULE)
	@echo "==> Building kubectl $(KUBE_VERSION)"
	@rm -f $@
	@$(BUILD) -C hack/tools $(KUBE_FLAGS) -o ../../$@ k8s.io/kubernetes/cmd/kubectl
endif

bin/controller-gen: $(TOOLS_MODULE)
	@echo "==> Building controller-gen"
	@$(BUILD) -C hack/tools $(STRIP) -o ../../$@ sigs.k8s.io/controller-tools/cmd/controller-gen

bin/golangci-lint: hack/tools/lint/go.mod hack/tools/lint/go.sum
	@echo "==> Building golangci-lint"
	@$(BUILD) -C hack/tools/lint $(STRIP) -o ../../../$@ github.com/golangci/golangci-lint/v2/cmd/golangci-lint

include hack/e2e.mk
