---
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  annotations:
    controller-gen.kubebuilder.io/version: v0.23.0
  name: retainedvolumes.storage.godwit.io
spec:
  group: storage.godwit.io
  names:
    categories:
    - godwit
    kind: RetainedVolume
    listKind: RetainedVolumeList
    plural: retainedvolumes
    shortNames:
    - retvol
    singular: retainedvolume
  scope: Cluster
  versions:
  - additionalPrinterColumns:
    - jsonPath: .spec.holder.namespace
      name: Namespace
      type: string
    - jsonPath: .spec.holder.name
      name: Volume
      type: string
    - jsonPath: .spec.size
      name: Bytes
      type: integer
    - jsonPath: .spec.reclaimPolicy
      name: Policy
      type: string
    - jsonPath: .metadata.creationTimestamp
      name: Age
      type: date
    name: v1alpha1
    schema:
      openAPIV3Schema:
        description: |-
          RetainedVolume records the data of a volume that was deleted under the policy
          Retain. Its name is the volume ID. Deleting it frees nothing.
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
            description: |-
              RetainedVolumeSpec is the last status of a deleted volume. It is a spec so
              that backups, which commonly leave status out, keep it.
            properties:
              epoch:
                description: Epoch rises with every start of a primary.
                format: int64
                minimum: 0
                type: integer
                x-kubernetes-validations:
                - message: 'epoch cannot go back: to use a stale copy, run godwit
                    promote'
                  rule: self >= oldSelf
              holder:
                description: |-
                  Holder is the volume that last held the data, or is adopting it. Only a
                  volume of the same namespace can adopt it.
                properties:
                  name:
                    description: Name is the volume's.
                    type: string
                  namespace:
                    description: Namespace is the volume's.
                    type: string
                  uid:
                    description: UID tells the volume from a later one of the same
                      name.
                    type: string
                required:
                - name
                - namespace
                - uid
                type: object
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
              primary:
                description: Primary is the node that orders the writes.
                type: string
              reclaimPolicy:
                default: Retain
                description: |-
                  ReclaimPolicy is Retain until an administrator sets it to Delete, which
                  frees the data.
                enum:
                - Delete
                - Retain
                type: string
                x-kubernetes-validations:
                - message: 'the data is already being freed: reclaimPolicy cannot
                    return to Retain'
                  rule: oldSelf != 'Delete' || self == 'Delete'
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
                description: Size is in bytes.
                format: int64
                minimum: 0
                type: integer
              source:
                description: Source says where the blocks are that the volume had
                  yet to fetch.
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
            required:
            - holder
            - size
            type: object
        required:
        - spec
        type: object
        x-kubernetes-validations:
        - message: 'the name must be the volume ID: copy it from the volume''s status.volumeID'
          rule: self.metadata.name.matches('^[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}$')
    served: true
    storage: true
    subresources: {}
