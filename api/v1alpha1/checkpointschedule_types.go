package v1alpha1

import metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

// ScheduleLabel names the CheckpointSchedule that made a checkpoint. Removing it
// takes the checkpoint out of that schedule's retention.
const ScheduleLabel = "storage.godwit.io/schedule"

// Retention says which of a schedule's checkpoints to delete: those past either
// limit. The newest Ready one is always kept.
type Retention struct {
	// Count is how many Ready checkpoints to keep, up to 9000.
	// +kubebuilder:validation:XValidation:rule="self >= 1",message="count must be at least 1: leave it out to keep any number"
	// +kubebuilder:validation:XValidation:rule="self <= 9000",message="count must be at most 9000, since a volume has at most 10000 checkpoints: keep fewer"
	// +optional
	Count int32 `json:"count,omitempty"`
	// MaxAge is how long to keep one, such as 36h or 30d.
	// +kubebuilder:validation:MaxLength=16
	// +kubebuilder:validation:XValidation:rule="self.matches('^[1-9][0-9]{0,4}[smhd]$')",message="maxAge must be a whole number up to 99999 and one unit of s, m, h or d: write it like 36h or 30d"
	// +optional
	MaxAge string `json:"maxAge,omitempty"`
}

// CheckpointScheduleSpec says what to take, when, and what to keep.
type CheckpointScheduleSpec struct {
	// Schedule is five cron fields, or a shorthand such as @daily or @every 15m.
	// +kubebuilder:validation:MaxLength=256
	// +kubebuilder:validation:XValidation:rule="self.contains('=') || self.matches('^ *(@[a-z]+( [^ ]+)?|[^ ]+( +[^ ]+){4}) *$')",message="schedule must have five fields (minute, hour, day, month, weekday): write it like '0 2 * * *', '@daily' or '@every 15m'"
	// +kubebuilder:validation:XValidation:rule="!self.contains('=')",message="schedule cannot name a time zone: set timeZone instead"
	Schedule string `json:"schedule"`
	// TimeZone is the IANA name of the schedule's zone, such as Europe/Oslo. The default is UTC.
	// +kubebuilder:validation:MaxLength=64
	// +optional
	TimeZone string `json:"timeZone,omitempty"`
	// Suspend stops the schedule from taking and from deleting checkpoints.
	// +optional
	Suspend bool `json:"suspend,omitempty"`
	// Template is the spec of each checkpoint.
	// +kubebuilder:validation:XValidation:rule="!has(self.job) && (!has(self.pinOnly) || !self.pinOnly)",message="a scheduled checkpoint is stored, and belongs to no job: leave out pinOnly, job and generation"
	Template VolumeCheckpointSpec `json:"template"`
	// Retention limits what is kept. Without it, every Ready checkpoint is.
	// +optional
	Retention Retention `json:"retention,omitzero"`
}

// CheckpointScheduleStatus says what a schedule has done.
type CheckpointScheduleStatus struct {
	// LastScheduleTime is when it last made a checkpoint.
	// +optional
	LastScheduleTime *metav1.Time `json:"lastScheduleTime,omitempty"`
	// NextScheduleTime is when the next is due.
	// +optional
	NextScheduleTime *metav1.Time `json:"nextScheduleTime,omitempty"`
	// LastReady names its newest Ready checkpoint.
	// +optional
	LastReady string `json:"lastReady,omitempty"`
	// Kept is the number of its Ready checkpoints.
	// +optional
	Kept int32 `json:"kept,omitempty"`
	// Conditions has Ready.
	// +listType=map
	// +listMapKey=type
	// +optional
	Conditions []metav1.Condition `json:"conditions,omitempty"`
}

// CheckpointSchedule takes checkpoints at set times and deletes old ones. Deleting
// it keeps them.
// +kubebuilder:object:root=true
// +kubebuilder:subresource:status
// +kubebuilder:resource:shortName=cpsched,categories=godwit
// +kubebuilder:validation:XValidation:rule="size(self.metadata.name) <= 63",message="the name becomes a label of each checkpoint: shorten it to 63 characters"
// +kubebuilder:printcolumn:name="Schedule",type=string,JSONPath=`.spec.schedule`
// +kubebuilder:printcolumn:name="Ready",type=string,JSONPath=`.status.conditions[?(@.type=="Ready")].status`
// +kubebuilder:printcolumn:name="Reason",type=string,JSONPath=`.status.conditions[?(@.type=="Ready")].reason`
// +kubebuilder:printcolumn:name="Kept",type=integer,JSONPath=`.status.kept`
// +kubebuilder:printcolumn:name="Last",type=date,JSONPath=`.status.lastScheduleTime`
// +kubebuilder:printcolumn:name="Next",type=string,JSONPath=`.status.nextScheduleTime`
// +kubebuilder:printcolumn:name="Age",type=date,JSONPath=`.metadata.creationTimestamp`
type CheckpointSchedule struct {
	metav1.TypeMeta   `json:",inline"`
	metav1.ObjectMeta `json:"metadata,omitempty"`

	Spec CheckpointScheduleSpec `json:"spec"`
	// +optional
	Status CheckpointScheduleStatus `json:"status,omitzero"`
}

// CheckpointScheduleList is a list of CheckpointSchedules.
// +kubebuilder:object:root=true
type CheckpointScheduleList struct {
	metav1.TypeMeta `json:",inline"`
	metav1.ListMeta `json:"metadata,omitempty"`

	Items []CheckpointSchedule `json:"items"`
}
