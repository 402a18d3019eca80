---
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  annotations:
    controller-gen.kubebuilder.io/version: v0.23.0
  name: remotesites.storage.godwit.io
spec:
  group: storage.godwit.io
  names:
    categories:
    - godwit
    kind: RemoteSite
    listKind: RemoteSiteList
    plural: remotesites
    shortNames:
    - rsite
    singular: remotesite
  scope: Cluster
  versions:
  - additionalPrinterColumns:
    - jsonPath: .status.conditions[?(@.type=="Ready")].status
      name: Ready
      type: string
    - jsonPath: .status.conditions[?(@.type=="Ready")].reason
      name: Reason
      type: string
    - jsonPath: .spec.*.address
      name: Address
      type: string
    - jsonPath: .status.roundTrip
      name: Round trip
      type: string
    - jsonPath: .status.lastHeard
      name: Heard
      type: date
    - jsonPath: .spec.namespaces
      name: Namespaces
      priority: 1
      type: string
    - jsonPath: .spec.quota
      name: Quota
      priority: 1
      type: string
    - jsonPath: .spec.allowVirtualMachines
      name: VMs
      priority: 1
      type: boolean
    - jsonPath: .metadata.creationTimestamp
      name: Age
      type: date
    name: v1alpha1
    schema:
      openAPIV3Schema:
        description: RemoteSite is another cluster, or a plain NBD target, that volumes
          can be sent to.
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
            description: RemoteSiteSpec says what a site is, and who may use it.
            properties:
              allowVirtualMachines:
                description: |-
                  AllowVirtualMachines lets the site create here, in those namespaces, the VMs
                  whose disks it migrates. Such a VM can use its namespace's Secrets and claims.
                type: boolean
              cluster:
                description: Cluster is another cluster that runs Godwit.
                properties:
                  acceptance:
                    description: Acceptance is present until the site has taken this
                      cluster's answer to its invitation.
                    properties:
                      address:
                        description: Address is the HOST:PORT at which the site reaches
                          this cluster's gateway.
                        maxLength: 260
                        type: string
                      proof:
                        description: Proof is signed with the key in the invitation.
                        maxLength: 256
                        type: string
                    required:
                    - address
                    - proof
                    type: object
                  address:
                    description: Address is the HOST:PORT of the site's gateway. It
                      can change without pairing again.
                    maxLength: 260
                    type: string
                    x-kubernetes-validations:
                    - message: give the address as HOST:PORT, such as dr.example.com:7430
                      rule: self.matches('^([-_.a-zA-Z0-9]+|[[][:.a-fA-F0-9]+[]]):[1-9][0-9]{0,4}$')
                  identity:
                    description: |-
                      Identity is the key that must have signed the site's certificates: what the
                      site shows as status.localIdentity.
                    maxLength: 64
                    type: string
                    x-kubernetes-validations:
                    - message: an identity is 64 hexadecimal digits; copy status.localIdentity
                        from the other cluster
                      rule: self.matches('^[0-9a-f]{64}$')
                  invitation:
                    description: Invitation is present until a cluster accepts it.
                    properties:
                      expires:
                        description: Expires is when the invitation stops working.
                        format: date-time
                        type: string
                      key:
                        description: Key is the public half of the key in the invitation.
                        maxLength: 64
                        type: string
                    required:
                    - expires
                    - key
                    type: object
                type: object
                x-kubernetes-validations:
                - message: set both address and identity, or let godwit pair do it
                  rule: has(self.address) == has(self.identity)
                - message: a paired site takes no invitation; run godwit unpair first
                  rule: '!has(self.invitation) || !has(self.identity)'
              namespaces:
                description: |-
                  Namespaces may send to the site, and the site may write to them. Without the
                  list, none may. Removing one cuts its open streams.
                items:
                  maxLength: 63
                  type: string
                  x-kubernetes-validations:
                  - message: name each namespace in full, such as default; there are
                      no wildcards
                    rule: self.matches('^[a-z0-9]([-a-z0-9]*[a-z0-9])?$')
                maxItems: 1024
                type: array
                x-kubernetes-list-type: set
              nbd:
                description: NBD is a plain NBD export.
                properties:
                  address:
                    description: Address is HOST:PORT, or the absolute path of a Unix
                      socket as the agents see it.
                    maxLength: 1024
                    type: string
                    x-kubernetes-validations:
                    - message: give the address as HOST:PORT, such as backup.example.com:10809,
                        or as the absolute path of a Unix socket
                      rule: self.startsWith('/') || self.matches('^([-_.a-zA-Z0-9]+|[[][:.a-fA-F0-9]+[]]):[1-9][0-9]{0,4}$')
                  export:
                    description: Export is the name of the export. Empty means the
                      server's default.
                    maxLength: 4096
                    type: string
                required:
                - address
                type: object
              quota:
                anyOf:
                - type: integer
                - type: string
                description: |-
                  Quota bounds the summed sizes of the volumes that the site may create here.
                  Without it there is no bound.
                maxLength: 32
                pattern: ^(\+|-)?(([0-9]+(\.[0-9]*)?)|(\.[0-9]+))(([KMGTPE]i)|[numkMGTPE]|([eE](\+|-)?(([0-9]+(\.[0-9]*)?)|(\.[0-9]+))))?$
                x-kubernetes-int-or-string: true
                x-kubernetes-validations:
                - message: give quota as a size such as 500Gi, or remove it for no
                    bound
                  rule: 'type(self) == int ? self >= 0 : self.matches(''^[0-9.]+([kMGTPE]i?|Ki|[eE][0-9]{1,2})?$'')
                    && isQuantity(self)'
              sharedVolumes:
                description: |-
                  SharedVolumes names volumes here, as NAMESPACE/NAME, whose blocks a migration
                  from the site into any namespace may use. Whoever may migrate can then learn
                  whether they hold a block, so list only what is no secret, such as base images.
                items:
                  maxLength: 317
                  type: string
                  x-kubernetes-validations:
                  - message: name each shared volume as NAMESPACE/NAME, such as images/debian;
                      there are no wildcards
                    rule: self.matches('^[a-z0-9][-a-z0-9]*/[a-z0-9][-.a-z0-9]*$')
                maxItems: 256
                type: array
                x-kubernetes-list-type: set
            type: object
            x-kubernetes-validations:
            - message: set exactly one of cluster and nbd; godwit pair sets cluster
              rule: has(self.cluster) != has(self.nbd)
            - message: a site cannot change between cluster and nbd; create another
                RemoteSite
              rule: has(self.nbd) == has(oldSelf.nbd)
            - message: an NBD target creates no volumes here; remove quota
              rule: '!has(self.nbd) || !has(self.quota)'
            - message: an NBD target creates no VMs here; remove allowVirtualMachines
              rule: '!has(self.nbd) || !has(self.allowVirtualMachines) || !self.allowVirtualMachines'
          status:
            description: RemoteSiteStatus says how the link to a site is doing.
            properties:
              conditions:
                description: Conditions holds Ready.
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
              lastHeard:
                description: LastHeard is when the site last answered. While it answers,
                  this is renewed once a minute.
                format: date-time
                type: string
              localIdentity:
                description: LocalIdentity is this cluster's identity, which the site
                  pins.
                type: string
              roundTrip:
                description: RoundTrip is the last one measured to the site's gateway.
                type: string
            type: object
        required:
        - spec
        type: object
        x-kubernetes-validations:
        - message: give the site a name of at most 63 characters
          rule: size(self.metadata.name) <= 63
    served: true
    storage: true
    subresources:
      status: {}
