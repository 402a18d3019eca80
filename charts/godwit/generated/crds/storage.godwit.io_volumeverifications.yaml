---
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  annotations:
    controller-gen.kubebuilder.io/version: v0.23.0
  name: volumeverifications.storage.godwit.io
spec:
  group: storage.godwit.io
  names:
    categories:
    - godwit
    kind: VolumeVerification
    listKind: VolumeVerificationList
    plural: volumeverifications
    shortNames:
    - vverify
    singular: volumeverification
  scope: Namespaced
  versions:
  - additionalPrinterColumns:
    - jsonPath: .spec.volume
      name: Volume
      type: string
    - jsonPath: .status.conditions[?(@.type=="Completed")].status
      name: Completed
      type: string
    - jsonPath: .status.conditions[?(@.type=="Intact")].status
      name: Intact
      type: string
    - jsonPath: .status.conditions[?(@.type=="Completed")].reason
      name: Reason
      type: string
    - jsonPath: .metadata.creationTimestamp
      name: Age
      type: date
    name: v1alpha1
    schema:
      openAPIV3Schema:
        description: |-
          VolumeVerification scrubs the in-sync copies of a volume and compares them,
          while it is in use. It runs once. Deleting it stops it.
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
            description: VolumeVerificationSpec says what to verify.
            properties:
              volume:
                description: Volume names a ReplicatedVolume of this namespace.
                maxLength: 253
                type: string
                x-kubernetes-validations:
                - message: 'volume must be the name of a ReplicatedVolume: use one
                    that kubectl get replicatedvolumes lists'
                  rule: self.matches('^[a-z0-9]([-.a-z0-9]*[a-z0-9])?$')
            required:
            - volume
            type: object
            x-kubernetes-validations:
            - message: 'a verification runs once and cannot change: create another'
              rule: self == oldSelf
          status:
            description: VolumeVerificationStatus says how far a verification has
              come.
            properties:
              comparedTo:
                description: ComparedTo is the offset below which they have been compared.
                  It ends beyond the volume.
                format: int64
                type: integer
              conditions:
                description: Conditions are Completed, Intact and Failed.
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
              copies:
                description: Copies lists the in-sync set at that time, the primary
                  first.
                items:
                  description: VerifiedCopy is one copy in a verification. Blocks
                    have 4 KiB.
                  properties:
                    differingBlocks:
                      description: DifferingBlocks counts the blocks that are not
                        as on the first copy that was compared.
                      format: int64
                      type: integer
                    differs:
                      description: Differs lists the first of those.
                      items:
                        description: ByteRange is a part of a volume.
                        properties:
                          length:
                            description: Length is in bytes.
                            format: int64
                            type: integer
                          offset:
                            description: Offset is its first byte.
                            format: int64
                            type: integer
                        required:
                        - length
                        - offset
                        type: object
                      maxItems: 64
                      type: array
                      x-kubernetes-list-type: atomic
                    fault:
                      description: Fault says why the copy could not be read to its
                        end, and was not compared.
                      type: string
                    id:
                      description: ID is the copy's replica ID.
                      type: string
                    mendedBlocks:
                      description: MendedBlocks counts the bad blocks and map pages
                        that were replaced.
                      format: int64
                      type: integer
                    node:
                      description: Node holds the copy.
                      type: string
                    readBytes:
                      description: ReadBytes is how much has been read from its disk.
                      format: int64
                      type: integer
                    result:
                      description: Result is set once the verification has completed.
                      enum:
                      - Equal
                      - Mended
                      - Unreadable
                      - Differs
                      type: string
                    scrubbedTo:
                      description: ScrubbedTo is the offset below which the copy has
                        been read. It ends beyond the volume.
                      format: int64
                      type: integer
                    unreadable:
                      description: Unreadable lists the first of those.
                      items:
                        description: ByteRange is a part of a volume.
                        properties:
                          length:
                            description: Length is in bytes.
                            format: int64
                            type: integer
                          offset:
                            description: Offset is its first byte.
                            format: int64
                            type: integer
                        required:
                        - length
                        - offset
                        type: object
                      maxItems: 64
                      type: array
                      x-kubernetes-list-type: atomic
                    unreadableBlocks:
                      description: UnreadableBlocks counts the bad blocks that could
                        not be.
                      format: int64
                      type: integer
                  required:
                  - id
                  - node
                  type: object
                type: array
                x-kubernetes-list-map-keys:
                - node
                x-kubernetes-list-type: map
              size:
                description: Size is the volume's at that time, in bytes.
                format: int64
                type: integer
              volumeID:
                description: VolumeID is the volume's, once the verification has begun.
                type: string
            type: object
        required:
        - spec
        type: object
    served: true
    storage: true
    subresources:
      status: {}
