---
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  annotations:
    controller-gen.kubebuilder.io/version: v0.23.0
  name: volumetombstones.storage.godwit.io
spec:
  group: storage.godwit.io
  names:
    categories:
    - godwit
    kind: VolumeTombstone
    listKind: VolumeTombstoneList
    plural: volumetombstones
    shortNames:
    - vtomb
    singular: volumetombstone
  scope: Cluster
  versions:
  - additionalPrinterColumns:
    - jsonPath: .spec.nodes
      name: Nodes
      type: string
    - jsonPath: .status.freed
      name: Freed
      type: string
    - jsonPath: .metadata.creationTimestamp
      name: Age
      type: date
    name: v1alpha1
    schema:
      openAPIV3Schema:
        description: |-
          VolumeTombstone orders nodes to free their copies of a volume. Nothing else
          frees data. The controller deletes it when every node has obeyed.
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
            description: VolumeTombstoneSpec names the copies to free.
            properties:
              nodes:
                description: Nodes must each free their copy.
                items:
                  maxLength: 253
                  type: string
                maxItems: 1024
                minItems: 1
                type: array
                x-kubernetes-list-type: set
              volumeID:
                description: VolumeID names the data.
                maxLength: 36
                type: string
                x-kubernetes-validations:
                - message: 'volumeID must be a UUID in lower case: copy it from the
                    volume''s status.volumeID'
                  rule: self.matches('^[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}$')
            required:
            - nodes
            - volumeID
            type: object
            x-kubernetes-validations:
            - message: 'a tombstone cannot change: delete it and create another'
              rule: self == oldSelf
          status:
            description: VolumeTombstoneStatus holds the agents' acknowledgements.
            properties:
              freed:
                description: Freed lists the nodes that no longer hold a copy.
                items:
                  type: string
                type: array
                x-kubernetes-list-type: set
            type: object
        required:
        - spec
        type: object
    served: true
    storage: true
    subresources:
      status: {}
