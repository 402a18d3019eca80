---
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  annotations:
    controller-gen.kubebuilder.io/version: v0.23.0
  name: checkpointschedules.storage.godwit.io
spec:
  group: storage.godwit.io
  names:
    categories:
    - godwit
    kind: CheckpointSchedule
    listKind: CheckpointScheduleList
    plural: checkpointschedules
    shortNames:
    - cpsched
    singular: checkpointschedule
  scope: Namespaced
  versions:
  - additionalPrinterColumns:
    - jsonPath: .spec.schedule
      name: Schedule
      type: string
    - jsonPath: .status.conditions[?(@.type=="Ready")].status
      name: Ready
      type: string
    - jsonPath: .status.conditions[?(@.type=="Ready")].reason
      name: Reason
      type: string
    - jsonPath: .status.kept
      name: Kept
      type: integer
    - jsonPath: .status.lastScheduleTime
      name: Last
      type: date
    - jsonPath: .status.nextScheduleTime
      name: Next
      type: string
    - jsonPath: .metadata.creationTimestamp
      name: Age
      type: date
    name: v1alpha1
    schema:
      openAPIV3Schema:
        description: |-
          CheckpointSchedule takes checkpoints at set times and deletes old ones. Deleting
          it keeps them.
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
            description: CheckpointScheduleSpec says what to take, when, and what
              to keep.
            properties:
              retention:
                description: Retention limits what is kept. Without it, every Ready
                  checkpoint is.
                properties:
                  count:
                    description: Count is how many Ready checkpoints to keep, up to
                      9000.
                    format: int32
                    type: integer
                    x-kubernetes-validations:
                    - message: 'count must be at least 1: leave it out to keep any
                        number'
                      rule: self >= 1
                    - message: 'count must be at most 9000, since a volume has at
                        most 10000 checkpoints: keep fewer'
                      rule: self <= 9000
                  maxAge:
                    description: MaxAge is how long to keep one, such as 36h or 30d.
                    maxLength: 16
                    type: string
                    x-kubernetes-validations:
                    - message: 'maxAge must be a whole number up to 99999 and one
                        unit of s, m, h or d: write it like 36h or 30d'
                      rule: self.matches('^[1-9][0-9]{0,4}[smhd]$')
                type: object
              schedule:
                description: Schedule is five cron fields, or a shorthand such as
                  @daily or @every 15m.
                maxLength: 256
                type: string
                x-kubernetes-validations:
                - message: 'schedule must have five fields (minute, hour, day, month,
                    weekday): write it like ''0 2 * * *'', ''@daily'' or ''@every
                    15m'''
                  rule: self.contains('=') || self.matches('^ *(@[a-z]+( [^ ]+)?|[^
                    ]+( +[^ ]+){4}) *$')
                - message: 'schedule cannot name a time zone: set timeZone instead'
                  rule: '!self.contains(''='')'
              suspend:
                description: Suspend stops the schedule from taking and from deleting
                  checkpoints.
                type: boolean
              template:
                description: Template is the spec of each checkpoint.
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
                    description: Repository names the CheckpointRepository to store
                      it in.
                    maxLength: 63
                    minLength: 1
                    type: string
                  skipFreeze:
                    description: |-
                      SkipFreeze takes the VM's disks without freezing it, for a guest that has
                      written out what it needs and waits.
                    type: boolean
                  virtualMachine:
                    description: VirtualMachine names a VM whose Godwit disks are
                      taken while it is frozen.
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
                - message: 'a scheduled checkpoint is stored, and belongs to no job:
                    leave out pinOnly, job and generation'
                  rule: '!has(self.job) && (!has(self.pinOnly) || !self.pinOnly)'
                - message: 'name what to take in one way: set either volumes or virtualMachine'
                  rule: has(self.volumes) != has(self.virtualMachine)
                - message: 'job and generation go together: set both or neither'
                  rule: has(self.job) == has(self.generation)
              timeZone:
                description: TimeZone is the IANA name of the schedule's zone, such
                  as Europe/Oslo. The default is UTC.
                maxLength: 64
                type: string
            required:
            - schedule
            - template
            type: object
          status:
            description: CheckpointScheduleStatus says what a schedule has done.
            properties:
              conditions:
                description: Conditions has Ready.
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
              kept:
                description: Kept is the number of its Ready checkpoints.
                format: int32
                type: integer
              lastReady:
                description: LastReady names its newest Ready checkpoint.
                type: string
              lastScheduleTime:
                description: LastScheduleTime is when it last made a checkpoint.
                format: date-time
                type: string
              nextScheduleTime:
                description: NextScheduleTime is when the next is due.
                format: date-time
                type: string
            type: object
        required:
        - spec
        type: object
        x-kubernetes-validations:
        - message: 'the name becomes a label of each checkpoint: shorten it to 63
            characters'
          rule: size(self.metadata.name) <= 63
    served: true
    storage: true
    subresources:
      status: {}
