# Generated from api/src/resources by operator/tests/generated.
---
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  name: coordinators.atoll.dev
spec:
  group: atoll.dev
  names:
    categories:
    - atoll
    kind: Coordinator
    plural: coordinators
    shortNames:
    - aco
    singular: coordinator
  scope: Namespaced
  versions:
  - additionalPrinterColumns:
    - jsonPath: .status.conditions[?(@.type=="Ready")].status
      name: Ready
      type: string
    - jsonPath: .status.conditions[?(@.type=="Ready")].reason
      name: Status
      type: string
    - jsonPath: .status.leader
      name: Leader
      type: string
    - jsonPath: .spec.volume
      name: Volume
      type: string
    - jsonPath: .metadata.creationTimestamp
      name: Age
      type: date
    - jsonPath: .status.conditions[?(@.type=="Ready")].message
      name: Message
      priority: 1
      type: string
    name: v1alpha1
    schema:
      openAPIV3Schema:
        description: The head of an Atoll cluster.
        properties:
          spec:
            description: |-
              The processes that keep membership and the ownership table of one volume. With the groups that
              name it, it is one cluster. The clients' password is in the Secret `NAME-credentials`.
            properties:
              credentials:
                description: "Who may call the cluster. Unset: whoever has the password in `NAME-credentials`."
                nullable: true
                properties:
                  allowAnyone:
                    description: |-
                      Lets anyone who can reach a pod read and change all data, with no password. Pods still need
                      theirs among each other.
                    type: boolean
                  usersSecret:
                    description: |-
                      The name of a Secret with further users, each with a password and rights by directory. An
                      edit of that Secret takes effect without a roll.
                    maxLength: 253
                    minLength: 1
                    nullable: true
                    type: string
                type: object
                x-kubernetes-validations:
                - message: with allowAnyone no user can be confined; set only one of the two
                  rule: "!(has(self.usersSecret) && self.?allowAnyone.orValue(false))"
              image:
                description: "The image of all the cluster's pods. Unset: the operator's own."
                minLength: 1
                nullable: true
                type: string
              leaseDuration:
                default: 2s
                description: |-
                  How long a node serves after a log append began, from `200ms` to `1m`. A failover takes
                  one lease after a crash and two after a hang. An append must take well under one.
                maxLength: 24
                type: string
                x-kubernetes-validations:
                - message: write a number and a unit, from 200ms to 1m, such as 2s
                  rule: >-
                    self.matches('^([0-9]+([.][0-9]+)?(ms|s|m))+$') && duration(self) >=
                    duration('200ms') && duration(self) <= duration('1m')
              migration:
                default:
                  activeWindow: 60s
                  cpuDangerLevel: 90
                  followUse: true
                  idlersPerStep: 1
                  padding: 150
                  safeLevel: 70
                  splitInto: 4
                  timeToMigrate: 10s
                  tolerance: 10
                description: When buckets move, and where to. A change takes effect without a roll.
                properties:
                  activeWindow:
                    default: 60s
                    description: |-
                      Data counts as load for this long after it was read or written, from `2s` to `1h`. It should
                      span one pass over the working set.
                    maxLength: 24
                    type: string
                    x-kubernetes-validations:
                    - message: write a number and a unit, from 2s to 1h, such as 30s
                      rule: >-
                        self.matches('^([0-9]+([.][0-9]+)?(ms|s|m|h))+$') && duration(self) >=
                        duration('2s') && duration(self) <= duration('1h')
                  cpuDangerLevel:
                    default: 90
                    description: |-
                      The percentage of its CPU beyond which a node sheds load. Above `safeLevel`, and up to 100,
                      at which it never does.
                    format: int32
                    type: integer
                    x-kubernetes-validations:
                    - message: choose from 11 to 100
                      rule: self >= 11 && self <= 100
                  followUse:
                    default: true
                    description: Whether a range moves to the node that it is used through.
                    type: boolean
                  idlersPerStep:
                    default: 1
                    description: How many idle nodes or new pods are brought in at a time, from 1 to 100.
                    format: int32
                    type: integer
                    x-kubernetes-validations:
                    - message: choose from 1 to 100
                      rule: self >= 1 && self <= 100
                  padding:
                    default: 150
                    description: The percentage of that growth to allow for, from 100 to 1,000.
                    format: int32
                    type: integer
                    x-kubernetes-validations:
                    - message: choose from 100 to 1000
                      rule: self >= 100 && self <= 1000
                  safeLevel:
                    default: 70
                    description: >-
                      The percentage of a node's cache, and of its CPU, up to which it takes on load.
                      From 10 to 85.
                    format: int32
                    type: integer
                    x-kubernetes-validations:
                    - message: choose from 10 to 85
                      rule: self >= 10 && self <= 85
                  splitInto:
                    default: 4
                    description: How many parts a bucket is split into, from 2 to 16.
                    format: int32
                    type: integer
                    x-kubernetes-validations:
                    - message: choose from 2 to 16
                      rule: self >= 2 && self <= 16
                  timeToMigrate:
                    default: 10s
                    description: |-
                      How long it takes to start a pod and move buckets to it, from `2s` to `1h`. The memory danger
                      level lies below a node's capacity by what its load grows in this time, with `padding`.
                    maxLength: 24
                    type: string
                    x-kubernetes-validations:
                    - message: write a number and a unit, from 2s to 1h, such as 30s
                      rule: >-
                        self.matches('^([0-9]+([.][0-9]+)?(ms|s|m|h))+$') && duration(self) >=
                        duration('2s') && duration(self) <= duration('1h')
                  tolerance:
                    default: 10
                    description: |-
                      Buckets are split until the loads after a move differ by less than this percentage of
                      capacity, from 1 to 100. It starts no move.
                    format: int32
                    type: integer
                    x-kubernetes-validations:
                    - message: choose from 1 to 100
                      rule: self >= 1 && self <= 100
                type: object
                x-kubernetes-validations:
                - message: cpuDangerLevel must be above safeLevel
                  rule: self.cpuDangerLevel > self.safeLevel
              pod:
                description: Settings of the coordinators' pods.
                nullable: true
                properties:
                  affinity:
                    description: |-
                      As in a Pod. Without a `podAntiAffinity`, the pods prefer different Kubernetes nodes and
                      zones.
                    properties:
                      nodeAffinity:
                        properties:
                          preferredDuringSchedulingIgnoredDuringExecution:
                            items:
                              properties:
                                preference:
                                  properties:
                                    matchExpressions:
                                      items:
                                        properties:
                                          key:
                                            type: string
                                          operator:
                                            type: string
                                          values:
                                            items:
                                              type: string
                                            type: array
                                        required:
                                        - key
                                        - operator
                                        type: object
                                      type: array
                                    matchFields:
                                      items:
                                        properties:
                                          key:
                                            type: string
                                          operator:
                                            type: string
                                          values:
                                            items:
                                              type: string
                                            type: array
                                        required:
                                        - key
                                        - operator
                                        type: object
                                      type: array
                                  type: object
                                weight:
                                  format: int32
                                  type: integer
                              required:
                              - preference
                              - weight
                              type: object
                            type: array
                          requiredDuringSchedulingIgnoredDuringExecution:
                            properties:
                              nodeSelectorTerms:
                                items:
                                  properties:
                                    matchExpressions:
                                      items:
                                        properties:
                                          key:
                                            type: string
                                          operator:
                                            type: string
                                          values:
                                            items:
                                              type: string
                                            type: array
                                        required:
                                        - key
                                        - operator
                                        type: object
                                      type: array
                                    matchFields:
                                      items:
                                        properties:
                                          key:
                                            type: string
                                          operator:
                                            type: string
                                          values:
                                            items:
                                              type: string
                                            type: array
                                        required:
                                        - key
                                        - operator
                                        type: object
                                      type: array
                                  type: object
                                type: array
                            required:
                            - nodeSelectorTerms
                            type: object
                        type: object
                      podAffinity:
                        properties:
                          preferredDuringSchedulingIgnoredDuringExecution:
                            items:
                              properties:
                                podAffinityTerm:
                                  properties:
                                    labelSelector:
                                      properties:
                                        matchExpressions:
                                          items:
                                            properties:
                                              key:
                                                type: string
                                              operator:
                                                type: string
                                              values:
                                                items:
                                                  type: string
                                                type: array
                                            required:
                                            - key
                                            - operator
                                            type: object
                                          type: array
                                        matchLabels:
                                          additionalProperties:
                                            type: string
                                          type: object
                                      type: object
                                    matchLabelKeys:
                                      items:
                                        type: string
                                      type: array
                                    mismatchLabelKeys:
                                      items:
                                        type: string
                                      type: array
                                    namespaceSelector:
                                      properties:
                                        matchExpressions:
                                          items:
                                            properties:
                                              key:
                                                type: string
                                              operator:
                                                type: string
                                              values:
                                                items:
                                                  type: string
                                                type: array
                                            required:
                                            - key
                                            - operator
                                            type: object
                                          type: array
                                        matchLabels:
                                          additionalProperties:
                                            type: string
                                          type: object
                                      type: object
                                    namespaces:
                                      items:
                                        type: string
                                      type: array
                                    topologyKey:
                                      type: string
                                  required:
                                  - topologyKey
                                  type: object
                                weight:
                                  format: int32
                                  type: integer
                              required:
                              - podAffinityTerm
                              - weight
                              type: object
                            type: array
                          requiredDuringSchedulingIgnoredDuringExecution:
                            items:
                              properties:
                                labelSelector:
                                  properties:
                                    matchExpressions:
                                      items:
                                        properties:
                                          key:
                                            type: string
                                          operator:
                                            type: string
                                          values:
                                            items:
                                              type: string
                                            type: array
                                        required:
                                        - key
                                        - operator
                                        type: object
                                      type: array
                                    matchLabels:
                                      additionalProperties:
                                        type: string
                                      type: object
                                  type: object
                                matchLabelKeys:
                                  items:
                                    type: string
                                  type: array
                                mismatchLabelKeys:
                                  items:
                                    type: string
                                  type: array
                                namespaceSelector:
                                  properties:
                                    matchExpressions:
                                      items:
                                        properties:
                                          key:
                                            type: string
                                          operator:
                                            type: string
                                          values:
                                            items:
                                              type: string
                                            type: array
                                        required:
                                        - key
                                        - operator
                                        type: object
                                      type: array
                                    matchLabels:
                                      additionalProperties:
                                        type: string
                                      type: object
                                  type: object
                                namespaces:
                                  items:
                                    type: string
                                  type: array
                                topologyKey:
                                  type: string
                              required:
                              - topologyKey
                              type: object
                            type: array
                        type: object
                      podAntiAffinity:
                        properties:
                          preferredDuringSchedulingIgnoredDuringExecution:
                            items:
                              properties:
                                podAffinityTerm:
                                  properties:
                                    labelSelector:
                                      properties:
                                        matchExpressions:
                                          items:
                                            properties:
                                              key:
                                                type: string
                                              operator:
                                                type: string
                                              values:
                                                items:
                                                  type: string
                                                type: array
                                            required:
                                            - key
                                            - operator
                                            type: object
                                          type: array
                                        matchLabels:
                                          additionalProperties:
                                            type: string
                                          type: object
                                      type: object
                                    matchLabelKeys:
                                      items:
                                        type: string
                                      type: array
                                    mismatchLabelKeys:
                                      items:
                                        type: string
                                      type: array
                                    namespaceSelector:
                                      properties:
                                        matchExpressions:
                                          items:
                                            properties:
                                              key:
                                                type: string
                                              operator:
                                                type: string
                                              values:
                                                items:
                                                  type: string
                                                type: array
                                            required:
                                            - key
                                            - operator
                                            type: object
                                          type: array
                                        matchLabels:
                                          additionalProperties:
                                            type: string
                                          type: object
                                      type: object
                                    namespaces:
                                      items:
                                        type: string
                                      type: array
                                    topologyKey:
                                      type: string
                                  required:
                                  - topologyKey
                                  type: object
                                weight:
                                  format: int32
                                  type: integer
                              required:
                              - podAffinityTerm
                              - weight
                              type: object
                            type: array
                          requiredDuringSchedulingIgnoredDuringExecution:
                            items:
                              properties:
                                labelSelector:
                                  properties:
                                    matchExpressions:
                                      items:
                                        properties:
                                          key:
                                            type: string
                                          operator:
                                            type: string
                                          values:
                                            items:
                                              type: string
                                            type: array
                                        required:
                                        - key
                                        - operator
                                        type: object
                                      type: array
                                    matchLabels:
                                      additionalProperties:
                                        type: string
                                      type: object
                                  type: object
                                matchLabelKeys:
                                  items:
                                    type: string
                                  type: array
                                mismatchLabelKeys:
                                  items:
                                    type: string
                                  type: array
                                namespaceSelector:
                                  properties:
                                    matchExpressions:
                                      items:
                                        properties:
                                          key:
                                            type: string
                                          operator:
                                            type: string
                                          values:
                                            items:
                                              type: string
                                            type: array
                                        required:
                                        - key
                                        - operator
                                        type: object
                                      type: array
                                    matchLabels:
                                      additionalProperties:
                                        type: string
                                      type: object
                                  type: object
                                namespaces:
                                  items:
                                    type: string
                                  type: array
                                topologyKey:
                                  type: string
                              required:
                              - topologyKey
                              type: object
                            type: array
                        type: object
                    type: object
                  annotations:
                    additionalProperties:
                      type: string
                    description: Annotations to add. Changing one rolls the pods, as every setting here does.
                    type: object
                  env:
                    description: Environment variables to add, such as `ATOLL_LOG`.
                    items:
                      properties:
                        name:
                          type: string
                        value:
                          type: string
                        valueFrom:
                          properties:
                            configMapKeyRef:
                              properties:
                                key:
                                  type: string
                                name:
                                  type: string
                                optional:
                                  type: boolean
                              required:
                              - key
                              - name
                              type: object
                            fieldRef:
                              properties:
                                apiVersion:
                                  type: string
                                fieldPath:
                                  type: string
                              required:
                              - fieldPath
                              type: object
                            resourceFieldRef:
                              properties:
                                containerName:
                                  type: string
                                divisor:
                                  nullable: true
                                  x-kubernetes-int-or-string: true
                                resource:
                                  type: string
                              required:
                              - resource
                              type: object
                            secretKeyRef:
                              properties:
                                key:
                                  type: string
                                name:
                                  type: string
                                optional:
                                  type: boolean
                              required:
                              - key
                              - name
                              type: object
                          type: object
                      required:
                      - name
                      type: object
                    type: array
                  imagePullSecrets:
                    description: As in a Pod.
                    items:
                      properties:
                        name:
                          type: string
                      required:
                      - name
                      type: object
                    type: array
                  labels:
                    additionalProperties:
                      type: string
                    description: Labels to add. Those of the resource itself never reach its pods.
                    type: object
                  nodeSelector:
                    additionalProperties:
                      type: string
                    description: The labels that a Kubernetes node must have.
                    type: object
                  priorityClassName:
                    description: As in a Pod.
                    nullable: true
                    type: string
                  resources:
                    description: |-
                      Requests and limits, each in place of the operator's own for that resource. It requests 100m
                      of CPU for a node and 20m for a coordinator, and sets no CPU limit.
                    properties:
                      claims:
                        items:
                          properties:
                            name:
                              type: string
                            request:
                              type: string
                          required:
                          - name
                          type: object
                        type: array
                      limits:
                        additionalProperties:
                          x-kubernetes-int-or-string: true
                        type: object
                      requests:
                        additionalProperties:
                          x-kubernetes-int-or-string: true
                        type: object
                    type: object
                  securityContext:
                    description: |-
                      In place of the default, which has 65532 as user, group and `fsGroup`. `runAsNonRoot` and
                      the runtime's seccomp profile stay unless they are set here. So does the one SELinux level
                      of all pods that mount a claim, if `runAsUser` is set.
                    properties:
                      appArmorProfile:
                        properties:
                          localhostProfile:
                            type: string
                          type:
                            type: string
                        required:
                        - type
                        type: object
                      fsGroup:
                        format: int64
                        type: integer
                      fsGroupChangePolicy:
                        type: string
                      runAsGroup:
                        format: int64
                        type: integer
                      runAsNonRoot:
                        type: boolean
                      runAsUser:
                        format: int64
                        type: integer
                      seLinuxChangePolicy:
                        type: string
                      seLinuxOptions:
                        properties:
                          level:
                            type: string
                          role:
                            type: string
                          type:
                            type: string
                          user:
                            type: string
                        type: object
                      seccompProfile:
                        properties:
                          localhostProfile:
                            type: string
                          type:
                            type: string
                        required:
                        - type
                        type: object
                      supplementalGroups:
                        items:
                          format: int64
                          type: integer
                        type: array
                      supplementalGroupsPolicy:
                        type: string
                      sysctls:
                        items:
                          properties:
                            name:
                              type: string
                            value:
                              type: string
                          required:
                          - name
                          - value
                          type: object
                        type: array
                      windowsOptions:
                        properties:
                          gmsaCredentialSpec:
                            type: string
                          gmsaCredentialSpecName:
                            type: string
                          hostProcess:
                            type: boolean
                          runAsUserName:
                            type: string
                        type: object
                    type: object
                  serviceAccountName:
                    description: As in a Pod, for cloud credentials. The pods never call the Kubernetes API.
                    nullable: true
                    type: string
                  tolerations:
                    description: |-
                      As in a Pod. Unless one says otherwise, a pod is replaced 10 s after its Kubernetes node is
                      marked as not ready or unreachable.
                    items:
                      properties:
                        effect:
                          type: string
                        key:
                          type: string
                        operator:
                          type: string
                        tolerationSeconds:
                          format: int64
                          type: integer
                        value:
                          type: string
                      type: object
                    type: array
                  topologySpreadConstraints:
                    description: As in a Pod.
                    items:
                      properties:
                        labelSelector:
                          properties:
                            matchExpressions:
                              items:
                                properties:
                                  key:
                                    type: string
                                  operator:
                                    type: string
                                  values:
                                    items:
                                      type: string
                                    type: array
                                required:
                                - key
                                - operator
                                type: object
                              type: array
                            matchLabels:
                              additionalProperties:
                                type: string
                              type: object
                          type: object
                        matchLabelKeys:
                          items:
                            type: string
                          type: array
                        maxSkew:
                          format: int32
                          type: integer
                        minDomains:
                          format: int32
                          type: integer
                        nodeAffinityPolicy:
                          type: string
                        nodeTaintsPolicy:
                          type: string
                        topologyKey:
                          type: string
                        whenUnsatisfiable:
                          type: string
                      required:
                      - maxSkew
                      - topologyKey
                      - whenUnsatisfiable
                      type: object
                    type: array
                type: object
              replicas:
                default: 2
                description: How many to run, from 1 to 5. One leads, and the others stand by.
                format: int32
                type: integer
                x-kubernetes-validations:
                - message: choose from 1 to 5
                  rule: self >= 1 && self <= 5
              tls:
                description: "TLS on the gRPC and Redis ports, and mutual TLS between pods. Unset: none."
                nullable: true
                properties:
                  allowPlaintext:
                    default: false
                    description: |-
                      Also takes and makes connections without TLS. A running cluster needs it for the roll that
                      turns TLS on or off.
                    type: boolean
                  secret:
                    description: |-
                      The name of a Secret with `tls.crt`, `tls.key` and `ca.crt`, as cert-manager makes one. A
                      renewal takes effect without a roll.
                    maxLength: 253
                    minLength: 1
                    type: string
                required:
                - secret
                type: object
              volume:
                description: The name of the `StorageVolume`.
                maxLength: 253
                minLength: 1
                type: string
            required:
            - volume
            type: object
          status:
            description: How the coordinators are doing.
            nullable: true
            properties:
              conditions:
                description: |-
                  `Ready`: just the wanted pods run, all ready and up to date, and one leads. `Available`: one
                  leads. `HasRoom`: every overload has somewhere to go. `NothingLost`: no possible loss of
                  `durability: Memory` waits to be dismissed. `SecretsIntact`: neither password Secret has been
                  deleted, or could be by Kubernetes itself.
                items:
                  properties:
                    lastTransitionTime:
                      format: date-time
                      type: string
                    message:
                      type: string
                    observedGeneration:
                      format: int64
                      type: integer
                    reason:
                      type: string
                    status:
                      type: string
                    type:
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
              leader:
                description: The pod that leads.
                nullable: true
                type: string
              readyReplicas:
                default: 0
                description: How many pods are ready.
                format: int32
                type: integer
              volumeId:
                description: >-
                  The id of the volume that the cluster has opened. From then on `volume` cannot
                  change.
                nullable: true
                type: string
            type: object
        required:
        - spec
        title: Coordinator
        type: object
        x-kubernetes-validations:
        - message: >-
            a name has up to 40 lowercase letters, digits and '-', begins with a letter,
            and does not end with '-'
          rule: self.metadata.name.matches('^[a-z]([-a-z0-9]{0,38}[a-z0-9])?$')
        - message: spec.volume is in use, and its data would not move; declare another Coordinator
          rule: "!oldSelf.?status.?volumeId.hasValue() || self.spec.volume == oldSelf.spec.volume"
        - message: "to turn TLS on or off in a running cluster, first roll it with tls.allowPlaintext: true"
          rule: "!oldSelf.?status.?volumeId.hasValue() || has(self.spec.tls) == has(oldSelf.spec.tls) || self.spec.?tls.?allowPlaintext.orValue(false) || oldSelf.spec.?tls.?allowPlaintext.orValue(false)"
    served: true
    storage: true
    subresources:
      status: {}
