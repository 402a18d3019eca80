package v1alpha1

// The condition types.
const (
	// ConditionReady is true of a volume that serves reads and writes, of a node
	// whose agent is alive, and of a checkpoint that is stable in its repository.
	ConditionReady = "Ready"
	// ConditionDegraded is true of a volume with fewer copies in sync than it asks for.
	ConditionDegraded = "Degraded"
	// ConditionPlaced is false of a volume that lacks a node, or room on one, for a copy.
	ConditionPlaced = "Placed"
	// ConditionSpaceLow is true of a node whose pool has filled to its warning level, and of a volume with a copy there.
	ConditionSpaceLow = "SpaceLow"
	// ConditionDiskFull is true of a volume with a copy that has no room for new data.
	ConditionDiskFull = "DiskFull"
	// ConditionStatusLost is present on a volume that once had a status and now has none.
	ConditionStatusLost = "StatusLost"
	// ConditionClaimed is true of a volume, applied by hand, that has a claim of its name.
	ConditionClaimed = "Claimed"
	// ConditionDeletionBlocked is present on a deleted volume that waits for its users.
	ConditionDeletionBlocked = "DeletionBlocked"
	// ConditionFilled is present on a volume that has had a source, and true once it no longer depends on it.
	ConditionFilled = "Filled"
	// ConditionMirrored is true while a volume's far copy is consistent and within its lag target.
	ConditionMirrored = "Mirrored"
	// ConditionArrived is present on a volume that a migration made, and true once it no longer needs its source.
	ConditionArrived = "Arrived"
	// ConditionMachineReady is true of a migration whose VM has all that it needs at the far site.
	ConditionMachineReady = "MachineReady"
	// ConditionTaken is true of a checkpoint whose instant is fixed.
	ConditionTaken = "Taken"
	// ConditionCompleted is true of a one-time operation that has succeeded.
	ConditionCompleted = "Completed"
	// ConditionFailed is present on a checkpoint that will never be ready, and on an operation that will never complete.
	ConditionFailed = "Failed"
	// ConditionDamaged is true of a checkpoint that lacks a chunk in its repository, and of
	// a volume with a copy that a scrub could not mend.
	ConditionDamaged = "Damaged"
	// ConditionIntact is present on a completed verification, and true if all copies are equal and whole.
	ConditionIntact = "Intact"
	// ConditionDrainable is present on a cordoned node, and false while it holds a last copy.
	ConditionDrainable = "Drainable"
	// ConditionEvacuated is present on a node with spec.evacuate, and true once it holds no copy.
	ConditionEvacuated = "Evacuated"
)
