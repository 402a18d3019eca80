package csi

import (
	"encoding/json"
	"reflect"
	"strconv"
	"strings"
	"testing"

	spec "github.com/container-storage-interface/spec/lib/go/csi"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"k8s.io/apimachinery/pkg/util/validation"

	"github.com/godwit-storage/godwit/api/v1alpha1"
	"github.com/godwit-storage/godwit/internal/limits"
)

func mountRequest(fsType string, mode spec.VolumeCapability_AccessMode_Mode, required, limit int64, parameters ...string) *spec.CreateVolumeRequest {
	r := &spec.CreateVolumeRequest{
		Name: "pvc-1", CapacityRange: &spec.CapacityRange{RequiredBytes: required, LimitBytes: limit}, Parameters: map[string]string{},
		VolumeCapabilities: []*spec.VolumeCapability{{
			AccessMode: &spec.VolumeCapability_AccessMode{Mode: mode},
			AccessType: &spec.VolumeCapability_Mount{Mount: &spec.VolumeCapability_MountVolume{FsType: fsType}},
		}},
	}
	for _, pair := range parameters {
		key, value, _ := strings.Cut(pair, "=")
		r.Parameters[key] = value
	}
	return r
}

const oneNode = spec.VolumeCapability_AccessMode_SINGLE_NODE_WRITER

func TestBadRequestsNameTheMend(t *testing.T) {
	c := &controller{ControllerOptions: ControllerOptions{Namespace: "own"}}
	for _, test := range []struct {
		request *spec.CreateVolumeRequest
		code    codes.Code
		words   string
	}{
		{mountRequest("", oneNode, 0, 0, "replica=3"), codes.InvalidArgument, `"replica"`},
		{mountRequest("", oneNode, 0, 0, "replicas=6"), codes.InvalidArgument, "from 1 to 5"},
		{mountRequest("", oneNode, 0, 0, "minReplicas=3"), codes.InvalidArgument, "raise replicas"},
		{mountRequest("", oneNode, 0, 0, "followVM=yes"), codes.InvalidArgument, "None, Primary or Replica"},
		{mountRequest("", oneNode, 0, 0, claimNamespaceKey+"=../x"), codes.InvalidArgument, "namespace"},
		{mountRequest("", oneNode, 0, 0, "iops=9"), codes.InvalidArgument, "from 10"},
		{mountRequest("", oneNode, 0, 0, "iops=1k"), codes.InvalidArgument, "from 10"},
		{mountRequest("", oneNode, 0, 0, "bandwidth=100"), codes.InvalidArgument, "such as 100Mi"},
		{mountRequest("", oneNode, 0, 0, "bandwidth=100MB"), codes.InvalidArgument, "such as 100Mi"},
		{mountRequest("", oneNode, 0, 0, "bandwidth=1025Gi"), codes.InvalidArgument, "1Mi to 1Ti"},
		{mountRequest("", oneNode, 0, 0, "bandwidth=1e999999999"), codes.InvalidArgument, "1Mi to 1Ti"},
		{mountRequest("", oneNode, limits.MaxVolumeBytes+1, 0), codes.OutOfRange, "64Ti"},
		{mountRequest("btrfs", oneNode, 0, 0), codes.InvalidArgument, "ext4 or xfs"},
		{mountRequest("", spec.VolumeCapability_AccessMode_MULTI_NODE_MULTI_WRITER, 0, 0), codes.InvalidArgument, "one node only"},
		{mountRequest("xfs", oneNode, 100*mebibyte, 0), codes.OutOfRange, "at least 300Mi"},
		{mountRequest("", oneNode, mebibyte, 2*mebibyte), codes.OutOfRange, "over the limit"},
		{mountRequest("", oneNode, 1<<63-1, 0), codes.OutOfRange, "64Ti"},
		{mountRequest("", oneNode, -1, 0), codes.InvalidArgument, "negative"},
	} {
		if _, err := c.volumeFor(test.request); status.Code(err) != test.code || !strings.Contains(err.Error(), test.words) {
			t.Errorf("%v: got %v, want %s with %q", test.request, err, test.code, test.words)
		}
	}
}

func TestARequestBecomesARetainedVolumeOfTheClaimsNamespace(t *testing.T) {
	c := &controller{ControllerOptions: ControllerOptions{Namespace: "own"}}
	for _, test := range []struct {
		request   *spec.CreateVolumeRequest
		namespace string
		size      int64
		replicas  int32
	}{
		{mountRequest("", oneNode, 0, 0), "own", defaultBytes, 2},
		{mountRequest("", oneNode, 0, 20*mebibyte+1), "own", 20 * mebibyte, 2},
		{mountRequest("", oneNode, 1, 0, claimNamespaceKey+"=tenant", "replicas=3", reservedPrefix+"pv/name=x"), "tenant", 10 * mebibyte, 3},
		{mountRequest("", oneNode, limits.MaxVolumeBytes, 0, "replicas=5"), "own", limits.MaxVolumeBytes, limits.MaxReplicas},
		{mountRequest("xfs", oneNode, 1e9+1, 0), "own", 1e9 + sectorBytes, 2},
	} {
		v, err := c.volumeFor(test.request)
		if err != nil || v.Namespace != test.namespace || v.Spec.Size.Value() != test.size || v.Spec.Replicas != test.replicas ||
			v.Spec.ReclaimPolicy != v1alpha1.ReclaimRetain {
			t.Errorf("%v: got %+v, %v", test.request, v, err)
		}
	}
}

func TestAClassGivesItsVolumesTheirLimits(t *testing.T) {
	c := &controller{ControllerOptions: ControllerOptions{Namespace: "own"}}
	for bandwidth, want := range map[string]string{"1Mi": "1Mi", "1.5Gi": "1536Mi", "1.001Mi": "1049625", "100M": "100M", "1Ti": "1Ti"} {
		v, err := c.volumeFor(mountRequest("", oneNode, 0, 0, "iops=10", "bandwidth="+bandwidth))
		if err != nil || v.Spec.IOLimits.IOPS != 10 || v.Spec.IOLimits.Bandwidth.String() != want {
			t.Errorf("%s: got %+v, %v", bandwidth, v, err)
		}
	}
}

func TestAGroupHasALimit(t *testing.T) {
	r := cut{name: "g", group: true}
	for i := range limits.MaxCheckpointVolumes + 1 {
		r.volumeIDs = append(r.volumeIDs, strconv.Itoa(i))
	}
	if _, err := new(controller).take(t.Context(), r, nil); status.Code(err) != codes.InvalidArgument || !strings.Contains(err.Error(), "up to 64 volumes") {
		t.Errorf("got %v", err)
	}
}

func TestRoomPutsEachCopyOnAnotherNode(t *testing.T) {
	for _, test := range []struct {
		free   []int64
		copies int
		want   int64
	}{
		{[]int64{10, 10, 10}, 1, 30}, {[]int64{10, 10, 10}, 2, 15}, {[]int64{100, 4, 6}, 2, 10}, {[]int64{100, 4, 6}, 3, 4}, {[]int64{100}, 2, 0},
	} {
		if got := room(test.free, test.copies); got != test.want {
			t.Errorf("%d copies on %v: got %d, want %d", test.copies, test.free, got, test.want)
		}
	}
}

func FuzzNameAndParameters(f *testing.F) {
	f.Add("pvc-1", "replicas", "3")
	f.Add("Not/A Name", "followVM", "Replica")
	f.Fuzz(func(t *testing.T, name, key, value string) {
		if problems := validation.IsDNS1123Subdomain(objectName(name)); len(problems) > 0 {
			t.Errorf("%q: %v", name, problems)
		}
		p, err := parseParameters(map[string]string{key: value})
		if err == nil && (p.minReplicas < 1 || p.minReplicas > p.replicas || p.replicas > limits.MaxReplicas) {
			t.Errorf("%q=%q gave %+v", key, value, p)
		}
	})
}

func FuzzRecord(f *testing.F) {
	f.Add([]byte(`{"version":1,"pods":["a"],"targets":{"/t":{"grant":3,"holder":"a","fsType":"xfs","readOnly":true}}}`))
	f.Add([]byte(`{"version":2,"targets":[]}`))
	f.Fuzz(func(t *testing.T, content []byte) {
		r, err := decodeRecord(content)
		if err != nil {
			return
		}
		stored, err := json.Marshal(r)
		if err != nil {
			t.Fatal(err)
		}
		if again, err := decodeRecord(stored); err != nil || r.Targets == nil || !reflect.DeepEqual(again, r) {
			t.Errorf("%+v became %+v, %v", r, again, err)
		}
	})
}
