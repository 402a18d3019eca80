---
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  annotations:
    controller-gen.kubebuilder.io/version: v0.23.0
  name: storagenodes.storage.godwit.io
spec:
  group: storage.godwit.io
  names:
    categories:
    - godwit
    kind: StorageNode
    listKind: StorageNodeList
    plural: storagenodes
    shortNames:
    - sn
    - snode
    singular: storagenode
  scope: Cluster
  versions:
  - additionalPrinterColumns:
    - jsonPath: .status.conditions[?(@.type=="Ready")].status
      name: Ready
      type: string
    - jsonPath: .status.zone
      name: Zone
      type: string
    - jsonPath: .status.capacity
      name: Capacity
      type: string
    - jsonPath: .status.used
      name: Used
      type: string
    - jsonPath: .status.free
      name: Free
      type: string
    - jsonPath: .status.promised
      name: Promised
      type: string
    - jsonPath: .status.conditions[?(@.type=="SpaceLow")].status
      name: Low
      type: string
    - jsonPath: .status.copies
      name: Copies
      priority: 1
      type: integer
    - jsonPath: .status.overcommitPercent
      name: Overcommit
      priority: 1
      type: integer
    - jsonPath: .spec.unschedulable
      name: Unschedulable
      type: boolean
    - jsonPath: .status.conditions[?(@.type=="Evacuated")].status
      name: Evacuated
      type: string
    - jsonPath: .status.address
      name: Address
      priority: 1
      type: string
    - jsonPath: .metadata.creationTimestamp
      name: Age
      type: date
    name: v1alpha1
    schema:
      openAPIV3Schema:
        description: StorageNode is an agent and its pool. The agent creates it.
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
            description: StorageNodeSpec is what an administrator wants of a node.
            properties:
              evacuate:
                description: Evacuate keeps new copies off the node and moves those
                  it has to others.
                type: boolean
              overcommitPercent:
                description: |-
                  OvercommitPercent limits the summed sizes of the node's copies to this
                  share of its capacity: 100 allows no overcommit. Unset, the controller's
                  --overcommit-percent applies, which by default is no limit.
                format: int32
                type: integer
                x-kubernetes-validations:
                - message: 'overcommitPercent must be at least 1: use 100 to forbid
                    overcommit, or leave it out for the cluster''s default'
                  rule: self >= 1
              spaceWarningPercent:
                description: |-
                  SpaceWarningPercent is how full the pool is when the condition SpaceLow turns
                  true. Unset, the controller's --space-warning-percent applies, which by default is 80.
                format: int32
                type: integer
                x-kubernetes-validations:
                - message: 'spaceWarningPercent must be from 10 to 100: use 80 to
                    be warned while a fifth is free, or leave it out for the cluster''s
                    default'
                  rule: self >= 10 && self <= 100
              unschedulable:
                description: Unschedulable keeps new copies off the node.
                type: boolean
            type: object
          status:
            description: StorageNodeStatus is what a node's agent and the controller
              know of it.
            properties:
              address:
                description: Address is the HOST:PORT at which other agents reach
                  this one.
                type: string
              capacity:
                anyOf:
                - type: integer
                - type: string
                description: Capacity is the size of the node's pool.
                pattern: ^(\+|-)?(([0-9]+(\.[0-9]*)?)|(\.[0-9]+))(([KMGTPE]i)|[numkMGTPE]|([eE](\+|-)?(([0-9]+(\.[0-9]*)?)|(\.[0-9]+))))?$
                x-kubernetes-int-or-string: true
              certificate:
                description: Certificate is the controller's answer, in PEM.
                maxLength: 8192
                type: string
              certificateRequest:
                description: CertificateRequest is the agent's standing request for
                  a certificate, in PEM.
                maxLength: 8192
                type: string
              conditions:
                description: Conditions are Ready, SpaceLow, Drainable and Evacuated.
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
                description: Copies is the number of volumes, retained ones included,
                  that have a copy on the node.
                format: int32
                type: integer
              free:
                anyOf:
                - type: integer
                - type: string
                description: Free is the space left for new data.
                pattern: ^(\+|-)?(([0-9]+(\.[0-9]*)?)|(\.[0-9]+))(([KMGTPE]i)|[numkMGTPE]|([eE](\+|-)?(([0-9]+(\.[0-9]*)?)|(\.[0-9]+))))?$
                x-kubernetes-int-or-string: true
              overcommitPercent:
                description: 'OvercommitPercent is the limit in force: the node''s
                  own, or else the cluster''s. Unset, there is none.'
                format: int32
                type: integer
              promised:
                anyOf:
                - type: integer
                - type: string
                description: Promised sums the sizes of those volumes. It exceeds
                  Capacity on a node that is overcommitted.
                pattern: ^(\+|-)?(([0-9]+(\.[0-9]*)?)|(\.[0-9]+))(([KMGTPE]i)|[numkMGTPE]|([eE](\+|-)?(([0-9]+(\.[0-9]*)?)|(\.[0-9]+))))?$
                x-kubernetes-int-or-string: true
              trustBundle:
                description: TrustBundle holds the authorities that sign the agents'
                  certificates, in PEM.
                maxLength: 65536
                type: string
              used:
                anyOf:
                - type: integer
                - type: string
                description: Used is the space that copies take.
                pattern: ^(\+|-)?(([0-9]+(\.[0-9]*)?)|(\.[0-9]+))(([KMGTPE]i)|[numkMGTPE]|([eE](\+|-)?(([0-9]+(\.[0-9]*)?)|(\.[0-9]+))))?$
                x-kubernetes-int-or-string: true
              version:
                description: Version is the release of the agent that last ran.
                type: string
              zone:
                description: Zone is the failure domain. A volume's copies are spread
                  over zones.
                type: string
            type: object
        type: object
    served: true
    storage: true
    subresources:
      status: {}
