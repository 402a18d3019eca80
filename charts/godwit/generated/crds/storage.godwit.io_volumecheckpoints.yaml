---
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  annotations:
    controller-gen.kubebuilder.io/version: v0.23.0
  name: volumecheckpoints.storage.godwit.io
spec:
  group: storage.godwit.io
  names:
    categories:
    - godwit
    kind: VolumeCheckpoint
    listKind: VolumeCheckpointList
    plural: volumecheckpoints
    shortNames:
    - vcp
    - checkpoint
    singular: volumecheckpoint
  scope: Namespaced
  versions:
  - additionalPrinterColumns:
    - jsonPath: .status.volumes[0].name
      name: Volume
      type: string
    - jsonPath: .spec.virtualMachine
      name: VM
      type: string
    - jsonPath: .status.conditions[?(@.type=="Taken")].status
      name: Taken
      type: string
    - jsonPath: .status.conditions[?(@.type=="Ready")].status
      name: Ready
      type: string
    - jsonPath: .status.conditions[?(@.type=="Ready")].reason
      name: Reason
      type: string
    - jsonPath: .status.consistency
      name: Consistency
      type: string
    - jsonPath: .spec.repository
      name: Repository
      priority: 1
      type: string
    - jsonPath: .metadata.creationTimestamp
      name: Age
      type: date
    name: v1alpha1
    schema:
      openAPIV3Schema:
        description: VolumeCheckpoint is one or more volumes at one instant, kept
          in a repository.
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
            description: VolumeCheckpointSpec says what to take.
            properties:
              generation:
                description: Generation is the step of the job that this checkpoint
                  belongs to.
                format: int64
                minimum: 0
                type: integer
              job:
                description: Job names a group of guests that checkpoint in step.
                maxLength: 63
                minLength: 1
                type: string
              pinOnly:
                description: |-
                  PinOnly leaves the checkpoint on the volumes' copies. It is never Ready, and
                  holds up their deletion. Clones read from such checkpoints.
                type: boolean
              repository:
                default: default
                description: Repository names the CheckpointRepository to store it
                  in.
                maxLength: 63
                minLength: 1
                type: string
              skipFreeze:
                description: |-
                  SkipFreeze takes the VM's disks without freezing it, for a guest that has
                  written out what it needs and waits.
                type: boolean
              virtualMachine:
                description: VirtualMachine names a VM whose Godwit disks are taken
                  while it is frozen.
                maxLength: 253
                minLength: 1
                type: string
              volumes:
                description: Volumes names the ReplicatedVolumes of this namespace
                  to cut at one instant, up to 64.
                items:
                  maxLength: 253
                  minLength: 1
                  type: string
                maxItems: 64
                minItems: 1
                type: array
                x-kubernetes-list-type: set
            type: object
            x-kubernetes-validations:
            - message: 'a checkpoint cannot change: create another'
              rule: self == oldSelf
            - message: 'name what to take in one way: set either volumes or virtualMachine'
              rule: has(self.volumes) != has(self.virtualMachine)
            - message: 'job and generation go together: set both or neither'
              rule: has(self.job) == has(self.generation)
          status:
            description: VolumeCheckpointStatus says what was taken, and how far it
              is stored.
            properties:
              conditions:
                description: Conditions are Taken, Ready, Failed, Damaged and DeletionBlocked.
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
              consistency:
                description: Consistency is Application or Crash.
                enum:
                - Application
                - Crash
                type: string
              frozen:
                description: Frozen means that the VM may still be frozen for this
                  checkpoint.
                type: boolean
              id:
                description: ID names the checkpoint in its repository. It is the
                  UID of the object that took it.
                type: string
              machine:
                description: Machine is the VirtualMachine as it was, in JSON, for
                  restoring it whole.
                maxLength: 262144
                type: string
              takenAt:
                description: TakenAt is the instant.
                format: date-time
                type: string
              volumes:
                description: Volumes lists what was taken.
                items:
                  description: CheckpointVolume is one volume's part of a checkpoint.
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
                          description: Epoch is the start of a primary in which the
                            state arose.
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
                      - message: 'a file system can be mounted on one node only: use
                          accessMode ReadWriteOnce, or volumeMode Block'
                        rule: self.volumeMode == 'Block' || !has(self.accessMode)
                          || self.accessMode != 'ReadWriteMany'
                      - message: 'fsType needs a file system: set volumeMode to Filesystem,
                          or leave fsType out'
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
                              && quantity(self).compareTo(quantity(''1Mi'')) >= 0
                              && quantity(self).compareTo(quantity(''1Ti'')) <= 0'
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
                          description: Epoch is the start of a primary in which the
                            state arose.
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
                      description: StoredBytes is the offset that the upload has reached.
                      format: int64
                      type: integer
                    volumeID:
                      description: VolumeID names its data.
                      type: string
                  required:
                  - name
                  - volumeID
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
    selectableFields:
    - jsonPath: .status.id
    served: true
    storage: true
    subresources:
      status: {}
