package v1alpha1

import "k8s.io/apimachinery/pkg/api/resource"

// IOLimits caps the rate of a volume's requests. Each node on which the volume is
// in use applies them by itself, to all its clients together.
type IOLimits struct {
	// IOPS is the most reads, writes and discards in a second, from 10. Unset, there is no limit.
	// +kubebuilder:validation:XValidation:rule="self >= 10",message="iops must be at least 10: raise it, or leave it out for no limit"
	// +optional
	IOPS int32 `json:"iops,omitempty"`
	// Bandwidth is the most bytes read and written in a second, from 1Mi to 1Ti. Unset, there is no limit.
	// +kubebuilder:validation:XIntOrString
	// +kubebuilder:validation:MaxLength=32
	// +kubebuilder:validation:XValidation:rule="type(self) == int ? self >= 1048576 && self <= 1099511627776 : self.matches('^[0-9]{1,13}([.][0-9]{1,3})?([kMGT]|[KMGT]i)?$') && quantity(self).compareTo(quantity('1Mi')) >= 0 && quantity(self).compareTo(quantity('1Ti')) <= 0",message="bandwidth counts bytes per second, from 1Mi to 1Ti: write it such as 100Mi, or leave it out for no limit"
	// +optional
	Bandwidth *resource.Quantity `json:"bandwidth,omitempty"`
}
