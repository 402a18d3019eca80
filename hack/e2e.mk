# The end-to-end test, and the programs that only it and the chart need.

E2E_MODULE := hack/tools/e2e/go.mod hack/tools/e2e/go.sum
E2E_KUBERNETES := $(addprefix k8s.io/kubernetes/cmd/,kubelet kube-controller-manager kube-scheduler)
SNAPSHOTTER := $(addprefix github.com/kubernetes-csi/external-snapshotter/v8/cmd/,csi-snapshotter snapshot-controller)
HELM := helm.sh/helm/v4/cmd/helm
# Nothing else imports these, and they compile faster when not optimised.
HELM_FLAGS := $(foreach module,helm.sh github.com/tetratelabs github.com/ProtonMail github.com/cloudflare oras.land,\
	-gcflags='$(module)/...=-dwarf=false -N -l') $(STRIP)

.PHONY: e2e test-dist e2e-cluster e2e-programs bin/e2e-cluster bin/e2e-writer
# Without root the test of the cluster skips, so nothing is built for it.
e2e: bin/helm $(if $(filter 0,$(shell id -u)),e2e-programs) ## Install the chart on three real kubelets, and break things under load (needs root)
	$(GO) test -vet=off -count=1 -timeout 30m -v -run '$(RUN)' -skip TestRelease ./test/e2e

test-dist: bin/helm e2e-programs ## Install what make dist made on three real kubelets, and use a volume (needs root)
	$(GO) test -vet=off -count=1 -timeout 30m -v -run TestRelease ./test/e2e

e2e-cluster: e2e-programs ## Run a cluster in the folder GODWIT_E2E_CLUSTER for make e2e to use, until interrupted
	bin/e2e-cluster $(GODWIT_E2E_CLUSTER)

# The Dockerfile's build stage has no network here, and finds the modules in the host's cache.
e2e-programs: cluster bin/kubectl bin/kubelet bin/csi-snapshotter bin/e2e-cluster bin/e2e-writer
	@$(GO) mod download
	@hack/fetch-kernel.sh bin/guest || echo "No kernel was fetched; the test looks for one in /boot."

bin/e2e-cluster bin/e2e-writer:
	@$(BUILD) $(STRIP) -o $@ ./test/e2e/$(subst bin/e2e-,,$@)

%/kubelet %/kube-controller-manager %/kube-scheduler: $(E2E_MODULE)
	@echo "==> Building the kubelet, the controller manager and the scheduler (about 2 minutes on 2 cores the first time)"
	@GOMAXPROCS=16 $(GO) list -C hack/tools/e2e -deps $(E2E_KUBERNETES) >/dev/null
	@rm -f $(addprefix bin/,$(notdir $(E2E_KUBERNETES)))
	@$(BUILD) -C hack/tools/e2e $(KUBE_FLAGS) -o ../../../bin/ $(E2E_KUBERNETES)

%/csi-snapshotter %/snapshot-controller: hack/tools/snapshotter/go.mod hack/tools/snapshotter/go.sum
	@echo "==> Building the snapshot controller and sidecar"
	@rm -f $(addprefix bin/,$(notdir $(SNAPSHOTTER)))
	@$(BUILD) -C hack/tools/snapshotter $(STRIP) -o ../../../bin/ $(SNAPSHOTTER)

generate check-generated: bin/helm
bin/helm: $(E2E_MODULE)
	@echo "==> Building helm"
	@GOMAXPROCS=16 $(GO) list -C hack/tools/e2e -deps $(HELM) >/dev/null
	@rm -f $@
	@$(BUILD) -C hack/tools/e2e $(HELM_FLAGS) -o ../../../$@ $(HELM)
