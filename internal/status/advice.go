package status

import (
	"slices"
	"strings"
)

// advice is the next thing to do. The condition's message has the particulars.
// A command is left out if a name in it is not known. None of them discards data.
type advice struct {
	severity Severity
	text     string
	commands []string
}

func problem(text string, commands ...string) advice { return advice{Problem, text, commands} }

func waiting(text string, commands ...string) advice { return advice{Waiting, text, commands} }

const (
	describe       = "kubectl describe {self}"
	edit           = "kubectl edit {self}"
	watch          = "kubectl get {self} --watch"
	listNodes      = "kubectl get storagenodes -o wide"
	listVolumes    = "kubectl get replicatedvolumes -n {namespace}"
	listCheckpoint = "godwit checkpoint list -n {namespace}"
	agentPod       = "kubectl get pods -n {system} -l app.kubernetes.io/component=agent --field-selector spec.nodeName={node} -o wide"
	controllerPods = "kubectl get pods -n {system} -l app.kubernetes.io/component=controller -o wide"
	controllerLog  = "kubectl logs -n {system} -l app.kubernetes.io/component=controller -c controller --tail=50"
	describeSite   = "kubectl describe remotesite/{site}"
	describeStore  = "kubectl describe checkpointrepository/{repository}"
	volumesStatus  = "godwit status -n {namespace}"
	doctor         = "godwit doctor"
)

var (
	failed           = problem("It will not be tried again. Mend the cause, make a new one, and delete this one.", describe)
	controllerSilent = problem("Volumes go on serving and failing over, but nothing is placed, repaired or checkpointed. See why no controller runs.", controllerPods, controllerLog)
	catchingUp       = waiting("The copies are catching up, and need no help.", watch)
	// unforeseen is for a reason of a later release.
	unforeseen = problem("Do as the message says. The object's events may tell more.", describe)
)

// manual has advice for every reason of a condition that is not well. A reason may
// be limited to a kind, as KIND/REASON, which goes before the bare one.
var manual = []struct {
	reasons string
	advice
}{
	{"Waiting Starting Stopping Pending Queued Uploading Filling CatchingUp Switching Copying Converging PostCopy Verifying Receiving Borrowing " +
		"Evacuating Promoting FailingOver Repairing Collecting Restoring Growing Busy RolledBack Superseded SourceNotReady CheckpointNotReady ClaimDeleting NoAuthority",
		waiting("Nothing is needed unless it lasts.", watch)},
	{"Held", waiting("Let it switch when you are ready.", `kubectl patch {self} --type merge -p {"spec":{"holdSwitch":false}}`)},
	{"Suspended", waiting("Resume it when checkpoints are wanted again.", `kubectl patch {self} --type merge -p {"spec":{"suspend":false}}`)},

	// Volumes and nodes.
	{"AgentSilent", problem("Bring the agent back. If the node is gone for good, delete its StorageNode.", agentPod, "kubectl describe node/{node}")},
	{"CopiesOutOfSync", problem("Bring the node back, or mend its disk. Otherwise the copy is replaced, once another node can take it.", agentPod, "kubectl describe storagenode/{node}")},
	{"TooFewCopies", problem("Writes wait until a copy returns, or until you lower spec.minReplicas.", agentPod, edit)},
	{"NoMember", problem("Bring an in-sync copy's node back, which loses nothing. Only if none can return, promote a stale copy: that command first says what would be lost.",
		agentPod, "godwit promote {name} -n {namespace} --node {stale}")},
	{"StatusLost AnnotationWithoutStatus", problem("Delete nothing: the data is still on the nodes. Find the one with the latest copy.", "kubectl get {self} -o yaml", listNodes)},
	{"NotPlaced CopiesNotPlaced NoSource TooFewNodes NoCopyForVM GrowthBlocked Underreplicated NoRedundancy",
		problem("See which nodes are ready, schedulable and have room.", listNodes)},
	{"NoNodes", problem("See why no agent runs.", doctor)},
	{"LastCopy LastCopyCordoned LastCopyUnguarded", problem("Keep the node up until its last copies are on others, which need room for them.", "godwit status -A", listNodes)},
	{"HoldsRetainedVolumes", problem("Adopt or free the retained volumes.", "kubectl get retainedvolumes")},
	{"PoolFull PoolFilling", problem("Make room: run fstrim in the guests, delete volumes or checkpoints, or add space.", listNodes)},
	{"Unmendable BadBlock DigestMismatch", problem("Find the bad ranges. Then overwrite them, or restore a checkpoint.", volumesStatus)},
	{"ReplicatedVolume/Unmendable ReplicatedVolume/BadBlock", problem("Find the bad ranges. Then overwrite them, or restore a checkpoint.", "godwit verify {name} -n {namespace}", listCheckpoint)},
	{"Differs Unreadable", problem("Overwrite the ranges that it lists, or restore a checkpoint. Then delete it.", describe, listCheckpoint)},
	{"RetainedVolumeNotFound RetainedVolumeHeld RetainedVolumeFreed", problem("Create the volume again, naming retained data that is free.", "kubectl get retainedvolumes")},
	{"RetainedVolumeLarger TooSmall", problem("Raise spec.size.", edit)},
	{"ClaimRefused CheckpointRefused ObjectRefused SecretRefused", problem("See whether a quota or a policy of the namespace is in the way.", "kubectl describe resourcequota,limitrange -n {namespace}")},
	{"PersistentVolumeTaken", problem("See which claim the PersistentVolume is for.", "kubectl get persistentvolumes")},
	{"NameTaken", problem("See what has the name, at the site that the message speaks of.", "kubectl get replicatedvolumes,persistentvolumeclaims -n {namespace}", describeSite)},
	{"InUse", problem("Stop what uses it.", volumesStatus+" -o wide", "kubectl get pods -n {namespace}")},
	{"VolumeUnavailable CopyLeft HolderUnavailable NotServing CutFailed PinMissing PinLost NoState LoadRefused", problem("Get the volume well first.", volumesStatus, listNodes)},
	{"VolumeNotFound VolumeDeleted VolumeReplaced VolumeNotChosen SourceAmbiguous", problem("Create it again, naming a volume that exists.", listVolumes)},
	{"StateUnreadable UnknownVersion", problem("Run the same release on every node, and at both sites.", "godwit version")},

	// Checkpoints.
	{"SourceNotFound SourceFailed SourceDamaged CheckpointNotFound CheckpointDeleted CheckpointFailed NotInRepository",
		problem("See which checkpoints can be used.", listCheckpoint)},
	{"TooManyPins Delayed", problem("See why the earlier checkpoints are not stored.", listCheckpoint)},
	{"TooManyCheckpoints", problem("Delete checkpoints that are no longer needed, or have their schedule keep fewer.", listCheckpoint)},
	{"ChunkLost DeletedElsewhere DraftDamaged", problem("Take a new checkpoint, and then delete this one.", listCheckpoint)},
	{"Damaged", problem("Take new checkpoints in place of the damaged ones.", "godwit checkpoint list -A")},
	{"HasCheckpoints", problem("Delete the checkpoints that are no longer needed.", "godwit checkpoint list -A -o wide")},
	{"SourceUnavailable FillStalled UploadFailed ManifestUnreadable RepositoryUnavailable RepositoryFull StaleMembers NotFound",
		problem("See how the source and the repository are doing.", "kubectl get checkpointrepositories", describeStore)},
	{"RepositoryNotFound RepositoryForbidden", problem("Use a repository that exists and admits this namespace.", "kubectl get checkpointrepositories", describeStore)},
	{"Unreachable Full", problem("Mend the store: its nodes, or its bucket.", describe, listNodes)},
	{"SecretMissing BadCredentials", problem("Check the Secret that spec.s3.secretName names.", "kubectl get secrets -n {system}", describe)},
	{"Invalid BucketMissing", problem("Check spec.s3 against the bucket.", "kubectl get {self} -o yaml")},
	{"CollectionFailed ScrubFailed", problem("The controller tries again. Its log has the error.", controllerLog)},
	{"InvalidSchedule", problem("Correct the schedule.", edit)},
	{"SecretExists SecretOutdated", problem("Delete the Secret that the message names, once nothing else needs it.", "kubectl get secrets -n {namespace}")},
	{"PortalOff", problem("Turn the portal on.", controllerPods)},
	{"InvalidName TimedOut", problem("Create another.", describe)},

	// VMs.
	{"MachineNotFound NoDisks TooManyDisks MachineTooLarge InvalidMachine MachineOwned DisksChanged CrossClusterMigration",
		problem("Check the VM and its disks.", "kubectl get virtualmachine/{machine} -n {namespace} -o yaml")},
	{"KubeVirtMissing", problem("Install KubeVirt where the VM is to run.", doctor)},
	{"NeedsMissing NeedsUnknown MachineRefused NotChecked", problem("Give the VM what it needs at the far site.", describe)},

	// Sites.
	{"SiteNotFound NotACluster", problem("Name a site that exists, or pair with it.", "kubectl get remotesites")},
	{"SourceSilent", problem("Check the link here, and run godwit status at the other site. If the mirror was stopped there, run godwit mirror stop here too.", describeSite)},
	{"SiteUnreachable Interrupted FarCopyUnavailable FarCopyMissing FarCopyDegraded FarSiteFull",
		problem("Check the link here, and run godwit status at the other site.", describeSite)},
	{"NotPaired Unpaired InvitationExpired InvitationRefused WrongCertificate", problem("Pair the two clusters again.", describeSite, "godwit pair --help")},
	{"CertificateExpired", problem("Check the clocks and the controllers of both sites.", doctor, describeSite)},
	{"NamespaceNotAllowed MachinesNotAllowed QuotaExceeded", problem("Change the RemoteSite, in the cluster that the message speaks of.", "kubectl edit remotesite/{site}")},
	{"NamespaceMissing NotMirrored InvalidOffer FarCopyTooSmall", problem("Mend it at the other site. It then goes on by itself.", watch)},
	{"Lagging", problem("The guest writes faster than the link or the bandwidth limit carries. Raise that, or the lag target.", "godwit mirror status {name} -n {namespace}", describeSite)},
	{"Diverged", problem("Decide whose writes are to lose, and run godwit mirror yield at that site only. They are kept as a checkpoint.", "godwit mirror status {name} -n {namespace}", "godwit mirror yield --help")},
	{"TargetRefused TargetUnsuitable TargetTooSmall TargetFailed", problem("Mend the NBD server or its export.", describeSite)},
	{"PauseTooLong", problem("Raise spec.maxPause, or wait for a quieter moment.", edit)},
	{"VolumeBusy Migrating Migrated AlreadyMigrated Switched", problem("See which migration has the volume.", "kubectl get wanmigrations -n {namespace}")},
	{"Mirrored ReadOnly", problem("Stop the mirror or promote the copy first.", "godwit mirror status -n {namespace}")},
	{"ActiveActive", problem("Stop the VM pair, and change the volume's mode.", listVolumes)},
}

func lookUp(reason string) (advice, bool) {
	for _, entry := range manual {
		if slices.Contains(strings.Fields(entry.reasons), reason) {
			return entry.advice, true
		}
	}
	return unforeseen, false
}

func adviceFor(s subject, reason string) advice {
	if reason == "CopiesOutOfSync" && s.node == "" {
		return catchingUp
	}
	a, found := lookUp(s.kind + "/" + reason)
	if !found {
		a, _ = lookUp(reason)
	}
	return a
}
