---
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  annotations:
    controller-gen.kubebuilder.io/version: v0.23.0
  name: checkpointrepositories.storage.godwit.io
spec:
  group: storage.godwit.io
  names:
    categories:
    - godwit
    kind: CheckpointRepository
    listKind: CheckpointRepositoryList
    plural: checkpointrepositories
    shortNames:
    - cprepo
    singular: checkpointrepository
  scope: Cluster
  versions:
  - additionalPrinterColumns:
    - jsonPath: .status.conditions[?(@.type=="Ready")].status
      name: Ready
      type: string
    - jsonPath: .status.conditions[?(@.type=="Ready")].reason
      name: Reason
      type: string
    - jsonPath: .status.conditions[?(@.type=="Degraded")].status
      name: Degraded
      type: string
    - jsonPath: .status.stored
      name: Stored
      type: string
    - jsonPath: .spec.s3.bucket
      name: Bucket
      type: string
    - jsonPath: .status.lastScrub.time
      name: Scrubbed
      priority: 1
      type: date
    - jsonPath: .status.lastCollection
      name: Collected
      priority: 1
      type: date
    - jsonPath: .metadata.creationTimestamp
      name: Age
      type: date
    name: v1alpha1
    schema:
      openAPIV3Schema:
        description: CheckpointRepository is a store of checkpoints.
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
            description: CheckpointRepositorySpec says where checkpoints are stored.
            properties:
              namespaces:
                description: Namespaces may use the repository. Without the list,
                  all may.
                items:
                  type: string
                type: array
                x-kubernetes-list-type: set
              nodes:
                description: Nodes stripes them over the agents' disks.
                properties:
                  copies:
                    description: Copies is how many nodes hold each chunk.
                    format: int32
                    maximum: 5
                    minimum: 1
                    type: integer
                  dataShards:
                    description: DataShards is how many parts Reed-Solomon coding
                      cuts each chunk into.
                    format: int32
                    maximum: 16
                    minimum: 2
                    type: integer
                  parityShards:
                    description: ParityShards is how many it adds, and so how many
                      nodes may be lost.
                    format: int32
                    maximum: 4
                    minimum: 1
                    type: integer
                type: object
                x-kubernetes-validations:
                - message: 'the redundancy cannot change: create another repository'
                  rule: self == oldSelf
                - message: 'dataShards and parityShards go together: set both or neither'
                  rule: has(self.dataShards) == has(self.parityShards)
                - message: 'choose one kind of redundancy: set either copies, or dataShards
                    and parityShards'
                  rule: '!has(self.copies) || !has(self.dataShards)'
              s3:
                description: S3 stores them in a bucket.
                properties:
                  bucket:
                    description: Bucket must exist.
                    maxLength: 63
                    type: string
                    x-kubernetes-validations:
                    - message: 'bucket must be a bucket''s name: use 3 to 63 of a-z,
                        0-9, . and -'
                      rule: self.matches('^[a-z0-9][a-z0-9.-]+[a-z0-9]$')
                  endpoint:
                    description: Endpoint is https://HOST[:PORT] or http://HOST[:PORT].
                    maxLength: 300
                    type: string
                    x-kubernetes-validations:
                    - message: 'endpoint must be https://HOST[:PORT] or http://HOST[:PORT]:
                        put the rest in bucket and prefix'
                      rule: self.matches('^https?://[^/@?# ]+/?$')
                  prefix:
                    description: Prefix is the folder of the bucket to use.
                    maxLength: 256
                    type: string
                    x-kubernetes-validations:
                    - message: 'prefix must be a path such as backups/site-a: use
                        letters, digits, _, . and -, and start each part with a letter
                        or digit'
                      rule: self.matches('^([A-Za-z0-9_][A-Za-z0-9_.-]*/?)*$')
                  region:
                    description: Region is asked of the endpoint if it is left out.
                    maxLength: 63
                    pattern: ^[A-Za-z0-9_-]*$
                    type: string
                  secretName:
                    description: |-
                      SecretName names a Secret in Godwit's own namespace, with the keys AWS_ACCESS_KEY_ID
                      and AWS_SECRET_ACCESS_KEY, and if need be AWS_SESSION_TOKEN and ca.crt.
                    maxLength: 253
                    type: string
                    x-kubernetes-validations:
                    - message: secretName must be the bare name of a Secret in Godwit's
                        own namespace
                      rule: self.matches('^[a-z0-9]([a-z0-9.-]*[a-z0-9])?$')
                required:
                - bucket
                - endpoint
                - secretName
                type: object
                x-kubernetes-validations:
                - message: 'endpoint, bucket and prefix cannot change: create another
                    repository'
                  rule: 'self.endpoint == oldSelf.endpoint && self.bucket == oldSelf.bucket
                    && (has(self.prefix) ? self.prefix : ''/'') == (has(oldSelf.prefix)
                    ? oldSelf.prefix : ''/'')'
              scrub:
                description: Scrub says how often, and how fast, all chunks are read
                  back.
                properties:
                  intervalHours:
                    description: IntervalHours is the time between scrubs. With 0
                      they run only on request. The default is a week.
                    format: int32
                    maximum: 87600
                    minimum: 0
                    type: integer
                  mibPerSecond:
                    description: MiBPerSecond limits what a scrub reads. The default
                      is 32.
                    format: int32
                    minimum: 1
                    type: integer
                type: object
            type: object
            x-kubernetes-validations:
            - message: 'name one store: set either s3 or nodes'
              rule: has(self.s3) != has(self.nodes)
            - message: 'a repository cannot move to another store: create another
                repository'
              rule: has(self.s3) == has(oldSelf.s3)
          status:
            description: CheckpointRepositoryStatus says how a repository is doing.
            properties:
              conditions:
                description: Conditions are Ready, Degraded and DeletionBlocked.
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
                description: Epoch rises with every change of members or tolerance.
                format: int64
                type: integer
              lastCollection:
                description: LastCollection is when unused chunks were last freed
                  in every namespace.
                format: date-time
                type: string
              lastScrub:
                description: LastScrub is the last one that ran to its end.
                properties:
                  damagedCheckpoints:
                    description: DamagedCheckpoints counts those that cannot be read
                      whole.
                    format: int32
                    type: integer
                  partial:
                    description: |-
                      Partial means that a node was away, so that spare copies and shards were not
                      checked. Another scrub starts once every node answers.
                    type: boolean
                  repairedObjects:
                    description: RepairedObjects counts those that got new copies
                      or shards.
                    format: int64
                    type: integer
                  request:
                    description: Request is the value that the annotation storage.godwit.io/scrub
                      had when it began.
                    type: string
                  time:
                    description: Time is when it ended.
                    format: date-time
                    type: string
                required:
                - time
                type: object
              members:
                description: Members lists the nodes of a store on nodes.
                items:
                  description: RepositoryMember is a node that may hold chunks.
                  properties:
                    leaving:
                      description: Leaving means that its chunks are being copied
                        to other nodes.
                      type: boolean
                    node:
                      description: Node names a StorageNode.
                      type: string
                  required:
                  - node
                  type: object
                type: array
                x-kubernetes-list-map-keys:
                - node
                x-kubernetes-list-type: map
              stored:
                anyOf:
                - type: integer
                - type: string
                description: |-
                  Stored is the space that chunks take, with their redundancy. For a bucket it
                  is as of the last collection.
                pattern: ^(\+|-)?(([0-9]+(\.[0-9]*)?)|(\.[0-9]+))(([KMGTPE]i)|[numkMGTPE]|([eE](\+|-)?(([0-9]+(\.[0-9]*)?)|(\.[0-9]+))))?$
                x-kubernetes-int-or-string: true
              tolerance:
                description: Tolerance is how many members may be away without hiding
                  anything.
                format: int32
                type: integer
            type: object
        required:
        - spec
        type: object
        x-kubernetes-validations:
        - message: 'the name is too long: use at most 63 characters'
          rule: size(self.metadata.name) <= 63
    served: true
    storage: true
    subresources:
      status: {}
