---
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  annotations:
    controller-gen.kubebuilder.io/version: v0.23.0
  name: replicatedvolumes.storage.godwit.io
spec:
  group: storage.godwit.io
  names:
    categories:
    - godwit
    kind: ReplicatedVolume
    listKind: ReplicatedVolumeList
    plural: replicatedvolumes
    shortNames:
    - rv
    - rvol
    singular: replicatedvolume
  scope: Namespaced
  versions:
  - additionalPrinterColumns:
    - jsonPath: .spec.size
      name: Size
      type: string
    - jsonPath: .spec.replicas
      name: Replicas
      type: integer
    - jsonPath: .status.primary
      name: Primary
      type: string
    - jsonPath: .status.conditions[?(@.type=="Ready")].status
      name: Ready
      type: string
    - jsonPath: .status.conditions[?(@.type=="Degraded")].status
      name: Degraded
      type: string
    - jsonPath: .status.conditions[?(@.type=="Ready")].reason
      name: Reason
      type: string
    - jsonPath: .status.virtualMachines[0]
      name: VM
      type: string
    - jsonPath: .status.conditions[?(@.type=="Mirrored")].status
      name: Mirrored
      type: string
    - jsonPath: .status.mirror.role
      name: Role
      priority: 1
      type: string
    - jsonPath: .status.mirror.lagSeconds
      name: Lag
      priority: 1
      type: integer
    - jsonPath: .status.pair.state
      name: Pair
      priority: 1
      type: string
    - jsonPath: .spec.ioLimits.iops
      name: IOPS
      priority: 1
      type: integer
    - jsonPath: .spec.ioLimits.bandwidth
      name: Bandwidth
      priority: 1
      type: string
    - jsonPath: .status.epoch
      name: Epoch
      priority: 1
      type: integer
    - jsonPath: .status.volumeID
      name: Volume ID
      priority: 1
      type: string
    - jsonPath: .metadata.creationTimestamp
      name: Age
      type: date
    name: v1alpha1
    schema:
      openAPIV3Schema:
        description: ReplicatedVolume is a thin block volume with synchronous copies
          on several nodes.
        properties:
          apiVersion:
            description: |-
              APIVersion defines the versioned schema of this representation of an object.
              Servers should convert recognized schemas to the latest internal value, and
              may reject unrecognized values.
              More info: https://git.k8s.io/community/contributors/devel/sig-architecture/api-conventions.md#resources
            type: string
          kind:
            description: |-
              Kind is a string value representing the REST resource this object represents.
              Servers may infer this from the endpoint the client submits requests to.
              Cannot be updated.
              In CamelCase.
              More info: https://git.k8s.io/community/contributors/devel/sig-architecture/api-conventions.md#types-kinds
            type: string
          metadata:
            type: object
          spec:
            description: ReplicatedVolumeSpec is what the user wants of a volume.
            properties:
              claim:
                default: {}
                description: |-
                  Claim describes the PersistentVolumeClaim of the same name that the
                  controller binds to the volume. It cannot change. A volume that was
                  provisioned for a claim ignores it.
                properties:
                  accessMode:
                    description: |-
                      AccessMode defaults to ReadWriteMany for Block, which live migration needs,
                      and to ReadWriteOnce for Filesystem.
                    enum:
                    - ReadWriteOnce
                    - ReadWriteOncePod
                    - ReadWriteMany
                    type: string
                  fsType:
                    description: FSType is ext4, the default, or xfs.
                    enum:
                    - ext4
                    - xfs
                    type: string
                  volumeMode:
                    default: Block
                    description: VolumeMode is Block or Filesystem.
                    enum:
                    - Block
                    - Filesystem
                    type: string
                type: object
                x-kubernetes-validations:
                - message: 'claim cannot change: retain the volume and adopt it with
                    a new ReplicatedVolume'
                  rule: self == oldSelf
                - message: 'a file system can be mounted on one node only: use accessMode
                    ReadWriteOnce, or volumeMode Block'
                  rule: self.volumeMode == 'Block' || !has(self.accessMode) || self.accessMode
                    != 'ReadWriteMany'
                - message: 'fsType needs a file system: set volumeMode to Filesystem,
                    or leave fsType out'
                  rule: self.volumeMode == 'Filesystem' || !has(self.fsType)
              followVM:
                default: Primary
                description: FollowVM says what moves to the node of the VM that uses
                  the volume.
                enum:
                - None
                - Primary
                - Replica
                type: string
              ioLimits:
                description: |-
                  IOLimits caps the volume's requests and bytes per second, on each node where
                  it is in use. It can change online.
                properties:
                  bandwidth:
                    anyOf:
                    - type: integer
                    - type: string
                    description: Bandwidth is the most bytes read and written in a
                      second, from 1Mi to 1Ti. Unset, there is no limit.
                    maxLength: 32
                    pattern: ^(\+|-)?(([0-9]+(\.[0-9]*)?)|(\.[0-9]+))(([KMGTPE]i)|[numkMGTPE]|([eE](\+|-)?(([0-9]+(\.[0-9]*)?)|(\.[0-9]+))))?$
                    x-kubernetes-int-or-string: true
                    x-kubernetes-validations:
                    - message: 'bandwidth counts bytes per second, from 1Mi to 1Ti:
                        write it such as 100Mi, or leave it out for no limit'
                      rule: 'type(self) == int ? self >= 1048576 && self <= 1099511627776
                        : self.matches(''^[0-9]{1,13}([.][0-9]{1,3})?([kMGT]|[KMGT]i)?$'')
                        && quantity(self).compareTo(quantity(''1Mi'')) >= 0 && quantity(self).compareTo(quantity(''1Ti''))
                        <= 0'
                  iops:
                    description: IOPS is the most reads, writes and discards in a
                      second, from 10. Unset, there is no limit.
                    format: int32
                    type: integer
                    x-kubernetes-validations:
                    - message: 'iops must be at least 10: raise it, or leave it out
                        for no limit'
                      rule: self >= 10
                type: object
              migratedFrom:
                description: MigratedFrom is set on a volume that a WANMigration at
                  another site made. It cannot change.
                properties:
                  id:
                    description: ID is the UID of the WANMigration there.
                    maxLength: 36
                    pattern: ^[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}$
                    type: string
                  site:
                    description: Site names the RemoteSite that the volume comes from.
                    maxLength: 63
                    type: string
                required:
                - id
                - site
                type: object
              minReplicas:
                default: 1
                description: MinReplicas is the number of in-sync copies below which
                  writes wait.
                format: int32
                type: integer
                x-kubernetes-validations:
                - message: 'minReplicas must be at least 1: leave it out to keep writing
                    while one copy is left'
                  rule: self >= 1
              mirror:
                description: Mirror keeps a far copy at another site. Removing it
                  leaves that copy as it is.
                properties:
                  bandwidthLimit:
                    anyOf:
                    - type: integer
                    - type: string
                    description: BandwidthLimit is the most bytes to send in a second.
                    maxLength: 32
                    pattern: ^(\+|-)?(([0-9]+(\.[0-9]*)?)|(\.[0-9]+))(([KMGTPE]i)|[numkMGTPE]|([eE](\+|-)?(([0-9]+(\.[0-9]*)?)|(\.[0-9]+))))?$
                    x-kubernetes-int-or-string: true
                    x-kubernetes-validations:
                    - message: 'bandwidthLimit counts bytes per second, from 64Ki:
                        write it such as 10Mi, or leave it out for no limit'
                      rule: 'type(self) == int ? self >= 65536 : self.matches(''^[0-9]{1,12}([.][0-9]{1,3})?([kMG]|[KMG]i)?$'')
                        && quantity(self).compareTo(quantity(''64Ki'')) >= 0'
                  lagTarget:
                    default: 5s
                    description: LagTarget is the lag beyond which the condition Mirrored
                      turns false.
                    maxLength: 32
                    type: string
                    x-kubernetes-validations:
                    - message: lagTarget must be a time of at least 100ms, such as
                        5s or 10m
                      rule: self.matches('^([0-9]{1,5}(ms|s|m|h)){1,4}$') && duration(self)
                        >= duration('100ms')
                  replicas:
                    description: Replicas is how many copies the far volume is created
                      with. The default is this volume's number.
                    format: int32
                    type: integer
                    x-kubernetes-validations:
                    - message: 'mirror.replicas must be from 1 to 5: leave it out
                        to get as many as this volume has'
                      rule: self >= 1 && self <= 5
                  site:
                    description: Site names a RemoteSite.
                    maxLength: 63
                    minLength: 1
                    type: string
                required:
                - site
                type: object
              mirrorOf:
                description: |-
                  MirrorOf is set on a volume that was made as a far copy, to the ID of the
                  volume with which its mirror began. It cannot change.
                maxLength: 36
                pattern: ^[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}$
                type: string
              mode:
                default: PrimaryBackup
                description: Mode is how the copies are kept equal. ActiveActive is
                  for a VM pair under godwit lockstep.
                enum:
                - PrimaryBackup
                - ActiveActive
                type: string
              reclaimPolicy:
                default: Delete
                description: |-
                  ReclaimPolicy says whether deleting this object frees the data (Delete) or
                  leaves it in a RetainedVolume (Retain).
                enum:
                - Delete
                - Retain
                type: string
              replicas:
                default: 2
                description: |-
                  Replicas is the number of copies, from 1 to 5, each on a node of its own.
                  It can change online.
                format: int32
                type: integer
                x-kubernetes-validations:
                - message: 'replicas must be from 1 to 5: use 2 to survive the loss
                    of one node'
                  rule: self >= 1 && self <= 5
              retainedVolume:
                description: |-
                  RetainedVolume names a RetainedVolume of this namespace whose data the
                  volume takes over. It cannot change.
                maxLength: 253
                type: string
                x-kubernetes-validations:
                - message: 'retainedVolume must be a volume ID: use a name that kubectl
                    get retainedvolumes lists'
                  rule: self.matches('^[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}$')
              size:
                anyOf:
                - type: integer
                - type: string
                description: |-
                  Size is the capacity that the guest sees, from 1Mi to 64Ti, rounded up to
                  512 bytes. It grows online and never shrinks.
                maxLength: 32
                pattern: ^(\+|-)?(([0-9]+(\.[0-9]*)?)|(\.[0-9]+))(([KMGTPE]i)|[numkMGTPE]|([eE](\+|-)?(([0-9]+(\.[0-9]*)?)|(\.[0-9]+))))?$
                x-kubernetes-int-or-string: true
                x-kubernetes-validations:
                - message: 'size must be from 1Mi to 64Ti: write it with a unit, such
                    as 100Mi or 20Gi (a bare number counts bytes, and m means thousandths
                    of a byte)'
                  rule: 'type(self) == int ? self >= 1048576 && self <= 70368744177664
                    : self.matches(''^[0-9.]+([a-zA-Z]i?|[eE][0-9]{1,2})?$'') && isQuantity(self)
                    && quantity(self).compareTo(quantity(''1Mi'')) >= 0 && quantity(self).compareTo(quantity(''64Ti''))
                    <= 0'
                - message: 'size cannot shrink: keep the present size, or copy the
                    data to a new, smaller volume'
                  rule: '(type(self) == string && !(self.matches(''^[0-9.]+([a-zA-Z]i?|[eE][0-9]{1,2})?$'')
                    && isQuantity(self))) || (type(self) == int ? quantity(''0'').add(self)
                    : quantity(self)).compareTo(type(oldSelf) == int ? quantity(''0'').add(oldSelf)
                    : quantity(oldSelf)) >= 0'
              source:
                description: Source is what the volume starts as a copy of. It cannot
                  change.
                properties:
                  checkpoint:
                    description: Checkpoint names a VolumeCheckpoint to restore.
                    maxLength: 253
                    minLength: 1
                    type: string
                  volume:
                    description: |-
                      Volume names a ReplicatedVolume to clone. Beside checkpoint, it says which
                      of the checkpoint's volumes to restore.
                    maxLength: 253
                    minLength: 1
                    type: string
                type: object
                x-kubernetes-validations:
                - message: 'source names nothing: set checkpoint to restore one, or
                    volume to clone one'
                  rule: has(self.checkpoint) || has(self.volume)
            required:
            - size
            type: object
            x-kubernetes-validations:
            - fieldPath: .minReplicas
              message: 'minReplicas cannot exceed replicas: lower minReplicas or raise
                replicas'
              rule: self.minReplicas <= self.replicas || self.replicas < 1
            - fieldPath: .retainedVolume
              message: 'retainedVolume cannot change: create a new ReplicatedVolume
                that names it'
              rule: has(self.retainedVolume) == has(oldSelf.retainedVolume) && (!has(self.retainedVolume)
                || self.retainedVolume == oldSelf.retainedVolume)
            - fieldPath: .source
              message: 'source cannot change: create a new volume, or roll this one
                back with a VolumeRestore'
              rule: has(self.source) == has(oldSelf.source) && (!has(self.source)
                || self.source == oldSelf.source)
            - fieldPath: .source
              message: 'a volume starts from either a source or a retainedVolume:
                leave one out'
              rule: '!has(self.source) || !has(self.retainedVolume)'
            - fieldPath: .mirrorOf
              message: 'mirrorOf cannot change: to make a far copy writable, run godwit
                mirror promote'
              rule: has(self.mirrorOf) == has(oldSelf.mirrorOf) && (!has(self.mirrorOf)
                || self.mirrorOf == oldSelf.mirrorOf)
            - fieldPath: .source
              message: 'a far copy gets its data from its mirror: leave out source
                or mirrorOf'
              rule: '!has(self.source) || !has(self.mirrorOf)'
            - fieldPath: .migratedFrom
              message: 'migratedFrom cannot change: keep it in the volume''s manifest'
              rule: has(self.migratedFrom) == has(oldSelf.migratedFrom) && (!has(self.migratedFrom)
                || self.migratedFrom == oldSelf.migratedFrom)
            - fieldPath: .migratedFrom
              message: 'a migrated volume gets its data from its migration: leave
                out migratedFrom'
              rule: '!has(self.migratedFrom) || !has(self.source) && !has(self.mirrorOf)
                && !has(self.retainedVolume)'
            - fieldPath: .mode
              message: 'an ActiveActive volume has one copy for each VM, and goes
                on with either: leave out replicas and minReplicas'
              rule: self.mode != 'ActiveActive' || self.replicas == 2 && self.minReplicas
                == 1
            - fieldPath: .mode
              message: 'an ActiveActive volume cannot be mirrored, since a failover
                takes back writes that the far copy may have: use checkpoints, or
                mode PrimaryBackup'
              rule: self.mode != 'ActiveActive' || !has(self.mirror) && !has(self.mirrorOf)
          status:
            description: |-
              ReplicatedVolumeStatus says where a volume's data is. It cannot be rebuilt
              from the spec.
            properties:
              arrival:
                description: Arrival is Receiving, Borrowing, Verifying or Arrived,
                  on a volume that a migration made.
                type: string
              attachments:
                description: |-
                  Attachments lists the pods' permissions to use the volume. One that is
                  no longer listed is revoked, and no primary serves it again.
                items:
                  description: Attachment is the permission of some pods on one node
                    to use a volume.
                  properties:
                    accessMode:
                      description: AccessMode is what the pods asked for.
                      enum:
                      - ReadWriteOnce
                      - ReadWriteOncePod
                      - ReadWriteMany
                      type: string
                    grant:
                      description: Grant is the revision at which the attachment was
                        added.
                      format: int64
                      minimum: 1
                      type: integer
                    node:
                      description: Node has the block device.
                      type: string
                    pods:
                      description: Pods hold the attachment, until all of them are
                        deleted or have finished.
                      items:
                        description: Holder is a pod that uses a volume.
                        properties:
                          name:
                            description: Name is the pod's name.
                            type: string
                          namespace:
                            description: Namespace is the pod's namespace.
                            type: string
                          uid:
                            description: UID tells the pod from a later one of the
                              same name.
                            type: string
                        required:
                        - name
                        - namespace
                        - uid
                        type: object
                      type: array
                      x-kubernetes-list-map-keys:
                      - uid
                      x-kubernetes-list-type: map
                    releasing:
                      description: |-
                        Releasing is renewed by the node while it writes out what the pods left in
                        its cache. It puts off a forced revocation.
                      format: date-time
                      type: string
                  required:
                  - accessMode
                  - grant
                  - node
                  type: object
                type: array
                x-kubernetes-list-map-keys:
                - grant
                x-kubernetes-list-type: map
              conditions:
                description: Conditions are Ready, Degraded, Placed, Claimed, Filled,
                  Mirrored, Arrived, Damaged, DeletionBlocked, SpaceLow, DiskFull
                  and StatusLost.
                items:
                  description: Condition contains details for one aspect of the current
                    state of this API Resource.
                  properties:
                    lastTransitionTime:
                      description: |-
                        lastTransitionTime is the last time the condition transitioned from one status to another.
                        This should be when the underlying condition changed.  If that is not known, then using the time when the API field changed is acceptable.
                      format: date-time
                      type: string
                    message:
                      description: |-
                        message is a human readable message indicating details about the transition.
                        This may be an empty string.
                      maxLength: 32768
                      type: string
                    observedGeneration:
                      description: |-
                        observedGeneration represents the .metadata.generation that the condition was set based upon.
                        For instance, if .metadata.generation is currently 12, but the .status.conditions[x].observedGeneration is 9, the condition is out of date
                        with respect to the current state of the instance.
                      format: int64
                      minimum: 0
                      type: integer
                    reason:
                      description: |-
                        reason contains a programmatic identifier indicating the reason for the condition's last transition.
                        Producers of specific condition types may define expected values and meanings for this field,
                        and whether the values are considered a guaranteed API.
                        The value should be a CamelCase string.
                        This field may not be empty.
                      maxLength: 1024
                      minLength: 1
                      pattern: ^[A-Za-z]([A-Za-z0-9_,:]*[A-Za-z0-9_])?$
                      type: string
                    status:
                      description: status of the condition, one of True, False, Unknown.
                      enum:
                      - "True"
                      - "False"
                      - Unknown
                      type: string
                    type:
                      description: type of condition in CamelCase or in foo.example.com/CamelCase.
                      maxLength: 316
                      pattern: ^([a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*/)?(([A-Za-z0-9][-A-Za-z0-9_.]*)?[A-Za-z0-9])$
                      type: string
                  required:
                  - lastTransitionTime
                  - message
                  - reason
                  - status
                  - type
                  type: object
                type: array
                x-kubernetes-list-map-keys:
                - type
                x-kubernetes-list-type: map
              epoch:
                description: Epoch rises with every start of a primary.
                format: int64
                minimum: 0
                type: integer
                x-kubernetes-validations:
                - message: 'epoch cannot go back: to use a stale copy, run godwit
                    promote'
                  rule: self >= oldSelf
              inSync:
                description: InSync lists the copies that may become primary.
                items:
                  description: Member is a copy in the in-sync set.
                  properties:
                    id:
                      description: ID is stored with the copy's data, so a wiped node
                        is no member.
                      pattern: ^[0-9a-f]{16}$
                      type: string
                    node:
                      description: Node holds the copy.
                      type: string
                  required:
                  - id
                  - node
                  type: object
                type: array
                x-kubernetes-list-type: atomic
              index:
                description: Index is set once migrations to this cluster can use
                  the volume's blocks.
                properties:
                  node:
                    description: Node keeps the index. It is of use while that is
                      the primary.
                    type: string
                  upToDateAt:
                    description: UpToDateAt is an instant before which every write
                      is indexed.
                    format: date-time
                    type: string
                required:
                - node
                - upToDateAt
                type: object
              lastPin:
                description: LastPin is the highest pin ID given out. A pin up to
                  it that is not listed is dropped.
                format: int64
                minimum: 0
                type: integer
              migration:
                description: Migration is set while a WANMigration moves the volume
                  away, and for good once it has switched.
                properties:
                  bytesPerSecond:
                    description: BytesPerSecond is an even share of the bandwidth
                      limit, which holds until the controller gives a fitter one.
                    format: int64
                    type: integer
                  dryRun:
                    description: DryRun means that nothing is to be sent.
                    type: boolean
                  farName:
                    description: FarName is the far volume's name.
                    type: string
                  id:
                    description: ID is its UID.
                    type: string
                  maxPause:
                    description: MaxPause is the WANMigration's.
                    type: string
                  name:
                    description: Name is the WANMigration's.
                    type: string
                  postCopy:
                    description: PostCopy means that post-copy is allowed.
                    type: boolean
                  released:
                    description: Released means that the data here is no longer kept
                      for the far site.
                    type: boolean
                  site:
                    description: Site names the RemoteSite.
                    type: string
                  switched:
                    description: Switched means that the volume is at the far site,
                      and that I/O here is forwarded to it.
                    type: boolean
                required:
                - farName
                - id
                - maxPause
                - name
                - site
                type: object
              mirror:
                description: Mirror says how the mirror is doing, as this side sees
                  it.
                properties:
                  consistent:
                    description: |-
                      Consistent means that the far copy is a state that the source has had. For a
                      plain NBD target, it is one that a power cut at the source could have left.
                    type: boolean
                  lagBytes:
                    description: LagBytes is the data that the far copy lacks, before
                      compression.
                    format: int64
                    type: integer
                  lagSeconds:
                    description: LagSeconds is the age of the oldest write that the
                      far copy lacks, rounded down.
                    format: int64
                    type: integer
                  observedAt:
                    description: ObservedAt is when the lag was last written here.
                      The metrics are fresher.
                    format: date-time
                    type: string
                  order:
                    description: Order says what a pending order waits for.
                    type: string
                  role:
                    description: Role is Source, Follower or Switching.
                    type: string
                  site:
                    description: Site is the RemoteSite that the volume has been let
                      through to.
                    type: string
                required:
                - consistent
                - lagBytes
                - lagSeconds
                type: object
              pair:
                description: Pair says which VMs run on an ActiveActive volume.
                properties:
                  grant:
                    description: Grant is the revision at which the primary VM got
                      the volume.
                    format: int64
                    minimum: 1
                    type: integer
                  primary:
                    description: Primary is the VM that the world sees.
                    properties:
                      contact:
                        description: Contact is what its hypervisor has to tell the
                          other, such as an address.
                        maxLength: 1024
                        type: string
                      node:
                        description: Node runs the VM, and gets a copy of the volume.
                        type: string
                      replica:
                        description: Replica is the ID of the copy under a secondary
                          VM.
                        pattern: ^[0-9a-f]{16}$
                        type: string
                      vm:
                        description: VM is the ID that its hypervisor chose.
                        type: string
                    required:
                    - node
                    - vm
                    type: object
                  secondary:
                    description: Secondary is the VM that can take its place.
                    properties:
                      contact:
                        description: Contact is what its hypervisor has to tell the
                          other, such as an address.
                        maxLength: 1024
                        type: string
                      node:
                        description: Node runs the VM, and gets a copy of the volume.
                        type: string
                      replica:
                        description: Replica is the ID of the copy under a secondary
                          VM.
                        pattern: ^[0-9a-f]{16}$
                        type: string
                      vm:
                        description: VM is the ID that its hypervisor chose.
                        type: string
                    required:
                    - node
                    - vm
                    type: object
                  state:
                    description: State is Alone, Joining or Paired.
                    enum:
                    - Alone
                    - Joining
                    - Paired
                    type: string
                  volumes:
                    description: Volumes are the VM's disks, in this namespace. The
                      first decides for all.
                    items:
                      type: string
                    maxItems: 16
                    minItems: 1
                    type: array
                    x-kubernetes-list-type: atomic
                required:
                - grant
                - primary
                - state
                - volumes
                type: object
                x-kubernetes-validations:
                - message: a pair has a secondary unless it is Alone
                  rule: has(self.secondary) == (self.state != 'Alone')
              pins:
                description: Pins lists the states that the copies keep for checkpoints.
                items:
                  description: Pin is a state that a volume's copies keep for a checkpoint.
                  properties:
                    checkpoint:
                      description: Checkpoint is the name of the VolumeCheckpoint.
                      type: string
                    checkpointUID:
                      description: CheckpointUID tells it from a later one of that
                        name.
                      type: string
                    copies:
                      description: |-
                        Copies lists the IDs of the in-sync set when the pin was ordered. A copy
                        that replaces one of them on the same node does not have the pin.
                      items:
                        type: string
                      type: array
                      x-kubernetes-list-type: set
                    holders:
                      description: Holders lists the nodes that have the pin, once
                        it is taken.
                      items:
                        type: string
                      type: array
                      x-kubernetes-list-type: set
                    id:
                      description: ID is never used twice for one volume.
                      format: int64
                      minimum: 2
                      type: integer
                    storedBytes:
                      description: StoredBytes is the offset below which the repository
                        has all of the state.
                      format: int64
                      minimum: 0
                      type: integer
                    storedSequence:
                      description: StoredSequence says that it also has every chunk
                        not changed after this sequence number.
                      format: int64
                      minimum: 0
                      type: integer
                  required:
                  - checkpoint
                  - checkpointUID
                  - id
                  type: object
                type: array
                x-kubernetes-list-map-keys:
                - id
                x-kubernetes-list-type: map
              preferredPrimary:
                description: PreferredPrimary names a node that takes over as primary
                  whenever its copy is in sync.
                type: string
              primary:
                description: Primary is the node that orders the writes.
                type: string
              promote:
                description: |-
                  Promote names a node whose stale copy an administrator has ordered to
                  become primary, with godwit promote. The next swap clears it.
                type: string
              replicas:
                description: Replicas lists the copies.
                items:
                  description: Replica is a copy that the controller has placed on
                    a node.
                  properties:
                    damage:
                      description: Damage says what a scrub has found on the copy
                        and could not mend.
                      type: string
                    fault:
                      description: Fault says why the node took the copy out of service.
                      type: string
                    full:
                      description: Full means that the copy has no room for new data.
                      type: boolean
                    id:
                      description: ID is the replica ID that the node last reported.
                      pattern: ^[0-9a-f]{16}$
                      type: string
                    incomplete:
                      description: |-
                        Incomplete means that the copy holds no state that the volume ever had, so
                        it cannot be promoted: it is new, or has had to drop its old state to catch up.
                      type: boolean
                    leaving:
                      description: Leaving marks a copy that is to be freed once it
                        is out of the in-sync set.
                      type: boolean
                    node:
                      description: Node holds the copy.
                      type: string
                    scrubbedAt:
                      description: ScrubbedAt is when the background scrub last finished
                        reading the copy.
                      format: date-time
                      type: string
                    state:
                      description: State is Pending, CatchingUp, InSync, Secondary,
                        Offline, Failed or Leaving.
                      type: string
                  required:
                  - node
                  type: object
                type: array
                x-kubernetes-list-map-keys:
                - node
                x-kubernetes-list-type: map
              revision:
                description: |-
                  Revision rises with every change of epoch, primary or inSync, and whenever
                  an attachment is granted or revoked.
                format: int64
                minimum: 0
                type: integer
                x-kubernetes-validations:
                - message: 'revision cannot go back: to use a stale copy, run godwit
                    promote'
                  rule: self >= oldSelf
              size:
                description: Size is the capacity that the agents serve, in bytes.
                format: int64
                minimum: 0
                type: integer
              source:
                description: Source says where the blocks are that a restore, clone
                  or rollback has yet to fetch.
                properties:
                  applied:
                    description: Applied means that the volume reads as the source
                      did.
                    type: boolean
                  checkpoint:
                    description: Checkpoint is the name of the VolumeCheckpoint.
                    type: string
                  filled:
                    description: Filled means that every block has been fetched or
                      overwritten.
                    type: boolean
                  generation:
                    description: Generation rises with each source. The primary takes
                      on a higher one than it has.
                    format: int64
                    minimum: 1
                    type: integer
                  image:
                    description: Image is the checkpoint's record of the volume.
                    properties:
                      addedBytes:
                        description: AddedBytes is what the upload added to the repository,
                          after compression.
                        format: int64
                        type: integer
                      base:
                        description: Base is the position of the earlier checkpoint
                          that the upload builds on.
                        properties:
                          epoch:
                            description: Epoch is the start of a primary in which
                              the state arose.
                            format: int64
                            type: integer
                          primary:
                            description: Primary is the replica ID of that primary.
                            pattern: ^[0-9a-f]{16}$
                            type: string
                          sequence:
                            description: Sequence counts the volume's changes.
                            format: int64
                            minimum: 0
                            type: integer
                        required:
                        - epoch
                        - primary
                        - sequence
                        type: object
                      begun:
                        description: Begun means that the upload has chosen its base.
                        type: boolean
                      claim:
                        description: Claim is how its claim was set up.
                        properties:
                          accessMode:
                            description: |-
                              AccessMode defaults to ReadWriteMany for Block, which live migration needs,
                              and to ReadWriteOnce for Filesystem.
                            enum:
                            - ReadWriteOnce
                            - ReadWriteOncePod
                            - ReadWriteMany
                            type: string
                          fsType:
                            description: FSType is ext4, the default, or xfs.
                            enum:
                            - ext4
                            - xfs
                            type: string
                          volumeMode:
                            default: Block
                            description: VolumeMode is Block or Filesystem.
                            enum:
                            - Block
                            - Filesystem
                            type: string
                        type: object
                        x-kubernetes-validations:
                        - message: 'a file system can be mounted on one node only:
                            use accessMode ReadWriteOnce, or volumeMode Block'
                          rule: self.volumeMode == 'Block' || !has(self.accessMode)
                            || self.accessMode != 'ReadWriteMany'
                        - message: 'fsType needs a file system: set volumeMode to
                            Filesystem, or leave fsType out'
                          rule: self.volumeMode == 'Filesystem' || !has(self.fsType)
                      claimName:
                        description: ClaimName is the PersistentVolumeClaim through
                          which a VM used it.
                        type: string
                      holders:
                        description: Holders lists the nodes that have the pin.
                        items:
                          type: string
                        type: array
                        x-kubernetes-list-type: set
                      ioLimits:
                        description: IOLimits are those that it had. A VolumeRestore
                          gives them to the volume that it makes.
                        properties:
                          bandwidth:
                            anyOf:
                            - type: integer
                            - type: string
                            description: Bandwidth is the most bytes read and written
                              in a second, from 1Mi to 1Ti. Unset, there is no limit.
                            maxLength: 32
                            pattern: ^(\+|-)?(([0-9]+(\.[0-9]*)?)|(\.[0-9]+))(([KMGTPE]i)|[numkMGTPE]|([eE](\+|-)?(([0-9]+(\.[0-9]*)?)|(\.[0-9]+))))?$
                            x-kubernetes-int-or-string: true
                            x-kubernetes-validations:
                            - message: 'bandwidth counts bytes per second, from 1Mi
                                to 1Ti: write it such as 100Mi, or leave it out for
                                no limit'
                              rule: 'type(self) == int ? self >= 1048576 && self <=
                                1099511627776 : self.matches(''^[0-9]{1,13}([.][0-9]{1,3})?([kMGT]|[KMGT]i)?$'')
                                && quantity(self).compareTo(quantity(''1Mi'')) >=
                                0 && quantity(self).compareTo(quantity(''1Ti'')) <=
                                0'
                          iops:
                            description: IOPS is the most reads, writes and discards
                              in a second, from 10. Unset, there is no limit.
                            format: int32
                            type: integer
                            x-kubernetes-validations:
                            - message: 'iops must be at least 10: raise it, or leave
                                it out for no limit'
                              rule: self >= 10
                        type: object
                      name:
                        description: Name is the ReplicatedVolume's.
                        type: string
                      pin:
                        description: Pin keeps that state on the copies until it is
                          stored.
                        format: int64
                        type: integer
                      position:
                        description: Position is the state that was taken.
                        properties:
                          epoch:
                            description: Epoch is the start of a primary in which
                              the state arose.
                            format: int64
                            type: integer
                          primary:
                            description: Primary is the replica ID of that primary.
                            pattern: ^[0-9a-f]{16}$
                            type: string
                          sequence:
                            description: Sequence counts the volume's changes.
                            format: int64
                            minimum: 0
                            type: integer
                        required:
                        - epoch
                        - primary
                        - sequence
                        type: object
                      replicas:
                        description: Replicas is how many copies it had.
                        format: int32
                        type: integer
                      root:
                        description: Root is the image's tree in the repository, as
                          far as it is stored. An empty image has none.
                        type: string
                      size:
                        description: Size is in bytes. A restore needs at least that
                          much.
                        format: int64
                        minimum: 0
                        type: integer
                      storedBytes:
                        description: StoredBytes is the offset that the upload has
                          reached.
                        format: int64
                        type: integer
                      volumeID:
                        description: VolumeID names its data.
                        type: string
                    required:
                    - name
                    - volumeID
                    type: object
                  released:
                    description: Released means that the source is no longer kept
                      for this volume.
                    type: boolean
                  repository:
                    description: Repository holds the image. Without one, the image's
                      pin does.
                    type: string
                  request:
                    description: Request is the UID of the VolumeRestore that ordered
                      a rollback.
                    type: string
                required:
                - checkpoint
                - generation
                - image
                type: object
              virtualMachines:
                description: VirtualMachines names the VMs of this namespace that
                  use the volume.
                items:
                  type: string
                type: array
                x-kubernetes-list-type: set
              volumeID:
                description: VolumeID names the data for life. It is the UID of the
                  object that first owned it.
                pattern: ^[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}$
                type: string
            type: object
        required:
        - spec
        type: object
        x-kubernetes-validations:
        - fieldPath: .spec.mode
          message: 'mode cannot change while a VM has the volume: stop it, or run
            godwit lockstep release if it has ended'
          rule: '!has(self.status) || !has(self.status.pair) || self.spec.mode ==
            ''ActiveActive'''
        - fieldPath: .spec.mode
          message: 'an ActiveActive volume cannot be migrated: use mode PrimaryBackup
            until the migration has completed'
          rule: self.spec.mode != 'ActiveActive' || !(has(self.status) && has(self.status.migration))
            && (!has(self.spec.migratedFrom) || has(self.status) && has(self.status.arrival)
            && self.status.arrival == 'Arrived')
    selectableFields:
    - jsonPath: .status.volumeID
    served: true
    storage: true
    subresources:
      status: {}
