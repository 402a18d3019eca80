---
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  annotations:
    controller-gen.kubebuilder.io/version: v0.23.0
  name: wanmigrations.storage.godwit.io
spec:
  group: storage.godwit.io
  names:
    categories:
    - godwit
    kind: WANMigration
    listKind: WANMigrationList
    plural: wanmigrations
    shortNames:
    - wanm
    singular: wanmigration
  scope: Namespaced
  versions:
  - additionalPrinterColumns:
    - jsonPath: .spec.site
      name: Site
      type: string
    - jsonPath: .status.phase
      name: Phase
      type: string
    - jsonPath: .status.progress.percent
      name: Percent
      type: integer
    - jsonPath: .status.progress.secondsLeft
      name: Seconds left
      type: integer
    - jsonPath: .status.conditions[?(@.type=="Completed")].reason
      name: Reason
      type: string
    - jsonPath: .spec.virtualMachine
      name: VM
      priority: 1
      type: string
    - jsonPath: .status.bytes.wire
      name: Wire
      priority: 1
      type: integer
    - jsonPath: .status.dependsOnSource
      name: Depends on source
      priority: 1
      type: boolean
    - jsonPath: .metadata.creationTimestamp
      name: Age
      type: date
    name: v1alpha1
    schema:
      openAPIV3Schema:
        description: |-
          WANMigration moves volumes to another cluster while they are in use. Deleting it
          before the switch cancels it.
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
            description: WANMigrationSpec says what to move, and where to.
            properties:
              bandwidthLimit:
                anyOf:
                - type: integer
                - type: string
                description: BandwidthLimit is the most bytes to copy in a second.
                  It does not slow the guest's own I/O.
                maxLength: 32
                pattern: ^(\+|-)?(([0-9]+(\.[0-9]*)?)|(\.[0-9]+))(([KMGTPE]i)|[numkMGTPE]|([eE](\+|-)?(([0-9]+(\.[0-9]*)?)|(\.[0-9]+))))?$
                x-kubernetes-int-or-string: true
                x-kubernetes-validations:
                - message: 'bandwidthLimit counts bytes per second, from 64Ki: write
                    it such as 10Mi, or leave it out for no limit'
                  rule: 'type(self) == int ? self >= 65536 : self.matches(''^[0-9]{1,12}([.][0-9]{1,3})?([kMG]|[KMG]i)?$'')
                    && quantity(self).compareTo(quantity(''64Ki'')) >= 0'
              deleteSource:
                description: DeleteSource deletes the volumes here once the far copies
                  are verified and nothing uses them through this site.
                type: boolean
              dryRun:
                default: false
                description: DryRun only counts what would be sent. It makes nothing
                  at the far site.
                type: boolean
              handOver:
                default: false
                description: HandOver also stops the VM once its disks have converged,
                  and starts it at the far site.
                type: boolean
              holdSwitch:
                description: HoldSwitch keeps the far copies up to date, and does
                  not switch until it is cleared.
                type: boolean
              maxPause:
                default: 100ms
                description: MaxPause bounds how long the switch holds I/O, beyond
                  its two round trips.
                maxLength: 32
                type: string
                x-kubernetes-validations:
                - message: maxPause must be a time from 10ms to 10s, such as 100ms
                  rule: self.matches('^([0-9]{1,5}([.][0-9]{1,3})?(ms|s)){1,2}$')
                    && duration(self) >= duration('10ms') && duration(self) <= duration('10s')
              postCopy:
                default: Allowed
                description: |-
                  PostCopy is Allowed or Forbidden. Allowed switches even if the guest writes
                  faster than the link, and the far site then depends on this one until it has
                  fetched the rest. Forbidden waits for the guest to slow down.
                enum:
                - Allowed
                - Forbidden
                type: string
              replicas:
                description: Replicas is how many copies each far volume is created
                  with. The default is its source's number.
                format: int32
                type: integer
                x-kubernetes-validations:
                - message: 'replicas must be from 1 to 5: leave it out to get as many
                    as each volume has'
                  rule: self >= 1 && self <= 5
              site:
                description: Site names the RemoteSite of another cluster.
                maxLength: 63
                minLength: 1
                type: string
              virtualMachine:
                description: VirtualMachine names a VM whose Godwit disks are moved.
                maxLength: 253
                minLength: 1
                type: string
              volumes:
                description: Volumes names the ReplicatedVolumes of this namespace
                  that switch together.
                items:
                  maxLength: 253
                  minLength: 1
                  type: string
                maxItems: 64
                minItems: 1
                type: array
                x-kubernetes-list-type: set
            required:
            - site
            type: object
            x-kubernetes-validations:
            - message: 'name what to move in one way: set either volumes or virtualMachine'
              rule: has(self.volumes) != has(self.virtualMachine)
            - fieldPath: .handOver
              message: 'handOver moves a VM: set virtualMachine, or leave handOver
                out'
              rule: '!self.handOver || has(self.virtualMachine)'
            - message: 'what a migration moves cannot change: delete it, and create
                another'
              rule: has(self.volumes) == has(oldSelf.volumes) && (!has(self.volumes)
                || self.volumes == oldSelf.volumes) && (!has(self.virtualMachine)
                || !has(oldSelf.virtualMachine) || self.virtualMachine == oldSelf.virtualMachine)
            - message: 'site, postCopy, handOver and dryRun cannot change: delete
                the migration, and create another'
              rule: self.site == oldSelf.site && self.postCopy == oldSelf.postCopy
                && self.handOver == oldSelf.handOver && self.dryRun == oldSelf.dryRun
          status:
            description: WANMigrationStatus says how far a migration has come.
            properties:
              attempt:
                description: Attempt counts the switches that were given up. Raising
                  it voids the fences of the earlier ones.
                format: int64
                minimum: 0
                type: integer
                x-kubernetes-validations:
                - message: attempt cannot go back
                  rule: self >= oldSelf
              bytes:
                description: Bytes says what became of the data.
                properties:
                  changed:
                    description: Changed was sent after the first pass because the
                      guest had written it, before compression.
                    format: int64
                    type: integer
                  deduplicated:
                    description: Deduplicated was found at the far site, or earlier
                      in the same volume.
                    format: int64
                    type: integer
                  logical:
                    description: Logical is the size of the volumes.
                    format: int64
                    type: integer
                  sent:
                    description: Sent is the rest of the first pass, before compression.
                    format: int64
                    type: integer
                  wire:
                    description: Wire crossed the link, in both directions and with
                      framing. A dry run estimates it.
                    format: int64
                    type: integer
                  zero:
                    description: Zero was never written, or holds only zeros.
                    format: int64
                    type: integer
                required:
                - changed
                - deduplicated
                - logical
                - sent
                - wire
                - zero
                type: object
              completedAt:
                description: CompletedAt is when the migration completed.
                format: date-time
                type: string
              conditions:
                description: Conditions are Completed, Failed and MachineReady.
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
              dependsOnSource:
                description: DependsOnSource means that the far site has taken over
                  and lacks data that only this one has.
                type: boolean
              machine:
                description: Machine is the VM that is handed over, as the far site
                  last agreed to it.
                properties:
                  definition:
                    description: Definition is the VirtualMachine in JSON.
                    maxLength: 262144
                    type: string
                  runStrategy:
                    description: RunStrategy is the one that it is to have.
                    type: string
                  running:
                    description: Running means that it is to be started.
                    type: boolean
                  stateStays:
                    description: StateStays means that it has TPM or EFI state which
                      is not on a Godwit volume.
                    type: boolean
                required:
                - definition
                - runStrategy
                type: object
              machineHandedOver:
                description: MachineHandedOver means that the far site has created
                  the VM.
                type: boolean
              machineStoppedAt:
                description: MachineStoppedAt is when the VM was told to stop here.
                format: date-time
                type: string
              pause:
                description: Pause is how long the switch held I/O at this site.
                type: string
              phase:
                description: Phase is Pending, Copying, Converging, Switching, PostCopy,
                  Verifying, Completed, Cancelling or Failed.
                type: string
              progress:
                description: Progress says how much has arrived.
                properties:
                  doneBytes:
                    description: DoneBytes has arrived.
                    format: int64
                    type: integer
                  percent:
                    description: Percent is 100 only once the migration has completed.
                    format: int32
                    type: integer
                  secondsLeft:
                    description: SecondsLeft is an estimate from the recent pace.
                      It is absent while there is none.
                    format: int64
                    type: integer
                  totalBytes:
                    description: TotalBytes grows while the guest writes.
                    format: int64
                    type: integer
                required:
                - doneBytes
                - percent
                - totalBytes
                type: object
              reserved:
                description: Reserved means that the far volumes may have been made.
                type: boolean
              startedAt:
                description: StartedAt is when the copying began.
                format: date-time
                type: string
              switchedAt:
                description: 'SwitchedAt commits the switch: once it is set, the volumes
                  here never take a write again.'
                format: date-time
                type: string
              volumes:
                description: Volumes lists what is moved.
                items:
                  description: MigratedVolume is one volume of a migration.
                  properties:
                    bytes:
                      description: Bytes is this volume's part of the migration's.
                      properties:
                        changed:
                          description: Changed was sent after the first pass because
                            the guest had written it, before compression.
                          format: int64
                          type: integer
                        deduplicated:
                          description: Deduplicated was found at the far site, or
                            earlier in the same volume.
                          format: int64
                          type: integer
                        logical:
                          description: Logical is the size of the volumes.
                          format: int64
                          type: integer
                        sent:
                          description: Sent is the rest of the first pass, before
                            compression.
                          format: int64
                          type: integer
                        wire:
                          description: Wire crossed the link, in both directions and
                            with framing. A dry run estimates it.
                          format: int64
                          type: integer
                        zero:
                          description: Zero was never written, or holds only zeros.
                          format: int64
                          type: integer
                      required:
                      - changed
                      - deduplicated
                      - logical
                      - sent
                      - wire
                      - zero
                      type: object
                    earlierWire:
                      description: EarlierWire is the part of bytes.wire that its
                        predecessors reported.
                      format: int64
                      type: integer
                    epoch:
                      description: Epoch is that of the primary that last reported.
                      format: int64
                      type: integer
                    farName:
                      description: FarName is that of the far volume and its claim.
                        It differs for a volume that was provisioned for a claim.
                      type: string
                    leftBytes:
                      description: LeftBytes is the data that the far site lacks.
                      format: int64
                      type: integer
                    name:
                      description: Name is the ReplicatedVolume's.
                      type: string
                    volumeID:
                      description: VolumeID tells the volume from a later one of that
                        name.
                      type: string
                  required:
                  - farName
                  - name
                  type: object
                maxItems: 64
                type: array
                x-kubernetes-list-map-keys:
                - name
                x-kubernetes-list-type: map
            type: object
        required:
        - spec
        type: object
        x-kubernetes-validations:
        - message: 'a switch cannot be taken back: migrate the volumes back from the
            far site'
          rule: '!has(oldSelf.status) || !has(oldSelf.status.switchedAt) || has(self.status)
            && has(self.status.switchedAt)'
    served: true
    storage: true
    subresources:
      status: {}
