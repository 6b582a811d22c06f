{{- /* Generated from api/src/resources by operator/tests/generated. */}}
{{- if .Values.crds.install }}
---
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  annotations:
    argocd.argoproj.io/sync-options: Prune=false,Delete=false
    helm.sh/resource-policy: keep
  name: storagevolumes.atoll.dev
spec:
  group: atoll.dev
  names:
    categories:
    - atoll
    kind: StorageVolume
    plural: storagevolumes
    shortNames:
    - asv
    singular: storagevolume
  scope: Namespaced
  versions:
  - additionalPrinterColumns:
    - jsonPath: .status.conditions[?(@.type=="Ready")].status
      name: Ready
      type: string
    - jsonPath: .status.conditions[?(@.type=="Ready")].reason
      name: Status
      type: string
    - jsonPath: .status.location
      name: Location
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
        description: Where the data of an Atoll cluster rests.
        properties:
          spec:
            default: {}
            description: "Where data rests: in a claim, or in S3. Deleting the resource keeps the data."
            properties:
              allowFlush:
                description: |-
                  Lets `FLUSHDB` and `FLUSHALL` on the Redis port erase the whole volume, even though gRPC or
                  the CLI has written to it. A change rolls the nodes.
                type: boolean
              claim:
                description: |-
                  Keep the data in a PersistentVolumeClaim. This is the default. `atoll up` uses a folder
                  instead.
                nullable: true
                properties:
                  accessMode:
                    default: ReadWriteMany
                    description: |-
                      What the claim must allow. With `ReadWriteOnce` all pods run on one Kubernetes node, which
                      suits a trial.
                    enum:
                    - ReadWriteMany
                    - ReadWriteOnce
                    type: string
                  existing:
                    description: |-
                      The name of a claim to use. Unset, the operator makes the claim `NAME-data`, and never
                      deletes it.
                    maxLength: 253
                    minLength: 1
                    nullable: true
                    type: string
                  size:
                    default: 10Gi
                    description: The size of the claim to make. Raising it expands the claim, if its class can.
                    maxLength: 24
                    type: string
                    x-kubernetes-validations:
                    - message: write a number and a unit, such as 512Mi or 2Gi
                      rule: self.matches('^[0-9]+([.][0-9]+)? ?([kKMGT]|[KMGT]i)?B?$')
                    - message: must be at least 1Mi
                      rule: "!isQuantity(self) || !quantity(self).isLessThan(quantity('1Mi'))"
                  storageClassName:
                    description: "The StorageClass of the claim to make. Unset: the default class."
                    nullable: true
                    type: string
                  subPath:
                    description: |-
                      The folder within the claim that holds the volume, such as `atoll`. It is made if it is
                      missing. Unset: the claim's root. A new volume is refused in a folder that holds other files.
                    maxLength: 253
                    nullable: true
                    type: string
                    x-kubernetes-validations:
                    - message: >-
                        write a relative path such as apps/atoll, of letters, digits, '-', '_' and '.',
                        with no part that begins with '.'
                      rule: self.matches('^[-_A-Za-z0-9][-_.A-Za-z0-9]*(/[-_A-Za-z0-9][-_.A-Za-z0-9]*)*$')
                type: object
              durability:
                default: Volume
                description: |-
                  Where a write must be before it is acknowledged. With `Volume` it survives the loss of every
                  node. With `Memory` it is on two other nodes, and the last moments of a node's writes can be
                  lost if all three die together.
                enum:
                - Volume
                - Memory
                type: string
              s3:
                description: >-
                  Keep the data in S3, or in a server that speaks its protocol and honours
                  `If-None-Match`.
                nullable: true
                properties:
                  bucket:
                    description: The name of an S3 bucket that exists.
                    maxLength: 255
                    minLength: 1
                    type: string
                    x-kubernetes-validations:
                    - message: give the bucket's name alone, and any path in prefix
                      rule: "!self.contains('/')"
                  caBundle:
                    description: |-
                      The authorities to trust for a server with a private one. A change to them rolls the pods.
                      `atoll up` reads the file that its own `AWS_CA_BUNDLE` names instead.
                    nullable: true
                    properties:
                      configMap:
                        description: The name of a ConfigMap that holds them.
                        maxLength: 253
                        minLength: 1
                        nullable: true
                        type: string
                      key:
                        default: ca.crt
                        description: The key in it that has the certificates, in PEM.
                        maxLength: 253
                        minLength: 1
                        type: string
                      secret:
                        description: The name of a Secret that holds them.
                        maxLength: 253
                        minLength: 1
                        nullable: true
                        type: string
                    type: object
                    x-kubernetes-validations:
                    - message: set one of secret and configMap
                      rule: has(self.secret) != has(self.configMap)
                  credentialsSecret:
                    description: |-
                      The name of a Secret with the keys `AWS_ACCESS_KEY_ID` and `AWS_SECRET_ACCESS_KEY`. A change
                      to it rolls the pods. Unset, they need credentials through `pod.serviceAccountName` or
                      `instanceRole`. `atoll up` reads its own environment instead.
                    minLength: 1
                    nullable: true
                    type: string
                  endpoint:
                    description: The URL of a server other than AWS's own.
                    maxLength: 512
                    nullable: true
                    type: string
                    x-kubernetes-validations:
                    - message: must start with https:// or http://
                      rule: self.matches('^https?://.')
                  instanceRole:
                    description: |-
                      Takes credentials from the instance metadata service of the machine that a pod runs on.
                      Without this, that service is never called.
                    type: boolean
                  prefix:
                    default: ""
                    description: The path within it under which Atoll keeps everything.
                    maxLength: 512
                    type: string
                  region:
                    description: "The region. Unset: `AWS_REGION`, else `us-east-1`."
                    nullable: true
                    type: string
                required:
                - bucket
                type: object
                x-kubernetes-validations:
                - message: set credentialsSecret or instanceRole, not both
                  rule: "!(has(self.credentialsSecret) && self.?instanceRole.orValue(false))"
              searchKeys:
                description: |-
                  The attributes that queries can search, by directory. Each node keeps their values in up to
                  half of its cache. A change takes effect on running nodes, which read new ones in the
                  background.
                items:
                  description: The attributes that can be searched at and below one directory.
                  properties:
                    attributes:
                      description: The attributes that are compared as text, byte by byte.
                      items:
                        maxLength: 256
                        minLength: 1
                        type: string
                      maxItems: 16
                      type: array
                    directory:
                      description: "A path such as `people` or `shop/items`. Empty: the whole store."
                      maxLength: 256
                      type: string
                    numbers:
                      description: The attributes that are compared as decimal numbers.
                      items:
                        maxLength: 256
                        minLength: 1
                        type: string
                      maxItems: 16
                      type: array
                  required:
                  - directory
                  type: object
                maxItems: 16
                type: array
              sizeLimit:
                description: |-
                  How much the volume may hold. Past it new data is refused, while reads and deletes go on.
                  Unset: as much as the claim or the store takes. A change rolls the pods.
                maxLength: 24
                nullable: true
                type: string
                x-kubernetes-validations:
                - message: write a number and a unit, such as 512Mi or 2Gi
                  rule: self.matches('^[0-9]+([.][0-9]+)? ?([kKMGT]|[KMGT]i)?B?$')
                - message: must be at least 1Mi
                  rule: "!isQuantity(self) || !quantity(self).isLessThan(quantity('1Mi'))"
            type: object
            x-kubernetes-validations:
            - message: set claim or s3, not both
              rule: "!(has(self.claim) && has(self.s3))"
          status:
            description: How a volume is doing.
            nullable: true
            properties:
              conditions:
                description: "`Ready`: the claim is bound or the S3 path has been opened, and no pod reports a fault of it."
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
              id:
                description: |-
                  The id that is stored on the volume, once a pod has opened it. From then on the
                  location cannot change.
                nullable: true
                type: string
              location:
                description: The claim or the S3 path.
                nullable: true
                type: string
            type: object
        title: StorageVolume
        type: object
        x-kubernetes-validations:
        - message: >-
            a name has up to 40 lowercase letters, digits and '-', begins with a letter,
            and does not end with '-'
          rule: self.metadata.name.matches('^[a-z]([-a-z0-9]{0,38}[a-z0-9])?$')
        - message: the volume is in use, and its data would not move; declare another StorageVolume
          rule: "!oldSelf.?status.?id.hasValue() || (has(self.spec.s3) == has(oldSelf.spec.s3) && (has(self.spec.claim) && has(self.spec.claim.existing)) == (has(oldSelf.spec.claim) && has(oldSelf.spec.claim.existing)) && (!(has(self.spec.claim) && has(self.spec.claim.existing)) || self.spec.claim.existing == oldSelf.spec.claim.existing) && (has(self.spec.claim) && has(self.spec.claim.subPath)) == (has(oldSelf.spec.claim) && has(oldSelf.spec.claim.subPath)) && (!(has(self.spec.claim) && has(self.spec.claim.subPath)) || self.spec.claim.subPath == oldSelf.spec.claim.subPath) && (!has(self.spec.s3) || (self.spec.s3.bucket == oldSelf.spec.s3.bucket && self.spec.s3.prefix == oldSelf.spec.s3.prefix)))"
    served: true
    storage: true
    subresources:
      status: {}
---
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  annotations:
    argocd.argoproj.io/sync-options: Prune=false,Delete=false
    helm.sh/resource-policy: keep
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
---
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  annotations:
    argocd.argoproj.io/sync-options: Prune=false,Delete=false
    helm.sh/resource-policy: keep
  name: buddygroups.atoll.dev
spec:
  group: atoll.dev
  names:
    categories:
    - atoll
    kind: BuddyGroup
    plural: buddygroups
    shortNames:
    - bg
    singular: buddygroup
  scope: Namespaced
  versions:
  - additionalPrinterColumns:
    - jsonPath: .status.conditions[?(@.type=="Ready")].status
      name: Ready
      type: string
    - jsonPath: .status.conditions[?(@.type=="Ready")].reason
      name: Status
      type: string
    - jsonPath: .spec.replicas
      name: Replicas
      type: integer
    - jsonPath: .spec.maxReplicas
      name: Max
      type: integer
    - jsonPath: .status.readyReplicas
      name: Serving
      type: integer
    - jsonPath: .spec.memory
      name: Memory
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
        description: Nodes of an Atoll cluster.
        properties:
          spec:
            description: A set of equal nodes, behind a Service of the group's name.
            properties:
              access:
                default: Restricted
                description: |-
                  Whether its machines are there for Atoll alone. `General` ones, such as spot machines, own
                  buckets only while the `Restricted` ones have no room.
                enum:
                - Restricted
                - General
                type: string
              cacheSize:
                description: "The part of `memory` that holds cached pages. Unset: half, or as much as leaves 40Mi."
                maxLength: 24
                nullable: true
                type: string
                x-kubernetes-validations:
                - message: write a number and a unit, such as 512Mi or 2Gi
                  rule: self.matches('^[0-9]+([.][0-9]+)? ?([kKMGT]|[KMGT]i)?B?$')
                - message: must be at least 1Mi
                  rule: "!isQuantity(self) || !quantity(self).isLessThan(quantity('1Mi'))"
              consistency:
                description: Whether a writer waits for a group's copies.
                enum:
                - Linearizable
                - Session
                nullable: true
                type: string
              coordinator:
                description: The name of the `Coordinator`.
                maxLength: 253
                minLength: 1
                type: string
              eviction:
                default: Lottery
                description: |-
                  Which page a full node drops, and where the pool's last copy of one goes. `Lottery` resists
                  scans, keeps few duplicates, and forwards to a node drawn by its free or cold memory. The
                  others are there to compare it with. A change restarts no pod. Only for a home group.
                enum:
                - Lottery
                - NChance
                - NChanceDist
                - SeDa
                - Random
                - None
                type: string
              image:
                description: "The image of the nodes. Unset: the coordinator's."
                minLength: 1
                nullable: true
                type: string
              maxReplicas:
                description: "Up to how many nodes the operator may run when the load needs them. Unset: `replicas`."
                format: int32
                nullable: true
                type: integer
                x-kubernetes-validations:
                - message: choose from 0 to 1000
                  rule: self >= 0 && self <= 1000
              memory:
                default: 256Mi
                description: |-
                  All the memory of one node, at least `64Mi`. Its pod requests, and is limited to, a quarter
                  and 32Mi more.
                maxLength: 24
                type: string
                x-kubernetes-validations:
                - message: write a number and a unit, such as 512Mi or 2Gi
                  rule: self.matches('^[0-9]+([.][0-9]+)? ?([kKMGT]|[KMGT]i)?B?$')
                - message: must be at least 64Mi
                  rule: "!isQuantity(self) || !quantity(self).isLessThan(quantity('64Mi'))"
              pod:
                description: Settings of the nodes' pods.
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
                default: 3
                description: How many nodes to run at least, up to 1,000.
                format: int32
                type: integer
                x-kubernetes-validations:
                - message: choose from 0 to 1000
                  rule: self >= 0 && self <= 1000
              role:
                default: Home
                description: |-
                  What the nodes do. `Home` nodes reach the volume and own buckets, and all home groups share
                  one memory pool. `Remote` nodes only cache, at the far end of a slow link. They need no
                  volume, and reach home through the Service of the cluster's first home group.
                enum:
                - Home
                - Remote
                type: string
            required:
            - coordinator
            type: object
            x-kubernetes-validations:
            - message: cacheSize must leave 40Mi, and a quarter of memory
              rule: "!has(self.cacheSize) || !isQuantity(self.cacheSize) || !isQuantity(self.memory) || (!quantity(self.memory).sub(quantity(self.cacheSize)).isLessThan(quantity('40Mi')) && quantity(self.memory).sub(quantity(self.cacheSize)).asApproximateFloat() * 4.0 >= quantity(self.memory).asApproximateFloat())"
            - message: maxReplicas must be at least replicas
              rule: "!has(self.maxReplicas) || self.maxReplicas >= self.replicas"
            - message: a remote group does not grow by itself; leave maxReplicas out
              rule: self.role != 'Remote' || !has(self.maxReplicas)
            - message: a remote group has no choice of eviction; leave it out
              rule: self.role != 'Remote' || self.eviction == 'Lottery'
          status:
            description: How a group is doing.
            nullable: true
            properties:
              addedReplicas:
                default: 0
                description: How many pods beyond `spec.replicas` the load needs.
                format: int32
                type: integer
              conditions:
                description: |-
                  `Ready`: just the wanted pods run, all ready and up to date. `Available`: at least one is
                  ready. `HasRoom`: every overload in the cluster has somewhere to go.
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
              endpoint:
                description: The Service's gRPC address.
                type: string
              readyReplicas:
                default: 0
                description: How many pods are ready.
                format: int32
                type: integer
              replicas:
                default: 0
                description: How many pods there are, but for those that are stopping.
                format: int32
                type: integer
              selector:
                description: The label selector of the pods.
                type: string
              updatedReplicas:
                default: 0
                description: How many of them have the current spec.
                format: int32
                type: integer
            type: object
        required:
        - spec
        title: BuddyGroup
        type: object
        x-kubernetes-validations:
        - message: >-
            a name has up to 40 lowercase letters, digits and '-', begins with a letter,
            and does not end with '-'
          rule: self.metadata.name.matches('^[a-z]([-a-z0-9]{0,38}[a-z0-9])?$')
        - message: spec.coordinator cannot change while the group has pods; scale it to 0 first
          rule: >-
            oldSelf.?status.?replicas.orValue(0) == 0 || self.spec.coordinator ==
            oldSelf.spec.coordinator
    served: true
    storage: true
    subresources:
      scale:
        labelSelectorPath: .status.selector
        specReplicasPath: .spec.replicas
        statusReplicasPath: .status.replicas
      status: {}
---
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  annotations:
    argocd.argoproj.io/sync-options: Prune=false,Delete=false
    helm.sh/resource-policy: keep
  name: migrations.atoll.dev
spec:
  group: atoll.dev
  names:
    categories:
    - atoll
    kind: Migration
    plural: migrations
    shortNames:
    - amg
    singular: migration
  scope: Namespaced
  versions:
  - additionalPrinterColumns:
    - jsonPath: .spec.reason
      name: Reason
      type: string
    - jsonPath: .spec.source
      name: Source
      type: string
    - jsonPath: .status.targets[0]
      name: Target
      type: string
    - jsonPath: .status.phase
      name: Phase
      type: string
    - jsonPath: .status.buckets
      name: Buckets
      type: integer
    - jsonPath: .status.bytes
      name: Bytes
      type: integer
    - jsonPath: .metadata.creationTimestamp
      name: Age
      type: date
    - jsonPath: .status.targets
      name: Targets
      priority: 1
      type: string
    - jsonPath: .spec.why
      name: Why
      priority: 1
      type: string
    - jsonPath: .status.conditions[0].message
      name: Message
      priority: 1
      type: string
    name: v1alpha1
    schema:
      openAPIV3Schema:
        description: A move of buckets between Atoll nodes.
        properties:
          spec:
            description: |-
              One move of buckets off a node. The operator makes one for each step of a plan, and before it
              removes a pod. Make one with only a `source` to drain a node: it goes on caching and answering,
              and takes no bucket until its pod is deleted or `atoll drain --undo` is run.
            properties:
              moves:
                description: |-
                  The ranges to move, each with a `start`, an `end`, a `target` and its load in `bytes`, as
                  `atoll plan --json` gives them. Unset: all that the source owns.
                items:
                  description: A range of addresses, and the node that is to own it.
                  properties:
                    bytes:
                      default: 0
                      description: The range's memory load.
                      format: int64
                      type: integer
                    end:
                      default: ""
                      description: "The first address beyond the range. Unset: there is none."
                      type: string
                    start:
                      description: "In hexadecimal: a directory's hash, and then perhaps a key."
                      type: string
                    target:
                      description: The name of the node's pod.
                      type: string
                  required:
                  - start
                  - target
                  type: object
                maxItems: 4096
                type: array
              reason:
                default: Drain
                description: Why the buckets move. All but `Drain` are the operator's.
                enum:
                - Drain
                - ScaleIn
                - Roll
                - Memory
                - Cpu
                - Use
                - Rebalance
                type: string
              source:
                description: The name of the node's pod.
                maxLength: 253
                minLength: 1
                type: string
              why:
                description: The same in words.
                maxLength: 1024
                type: string
            required:
            - source
            type: object
            x-kubernetes-validations:
            - message: a Migration cannot change; make another
              rule: self == oldSelf
          status:
            description: How far a migration is.
            nullable: true
            properties:
              buckets:
                default: 0
                description: How many buckets have moved.
                format: int32
                type: integer
              bytes:
                default: 0
                description: |-
                  For `moves`, their memory load. For a drain, about how much the buckets hold, without values
                  over 128 KiB. No stored data is copied.
                format: int64
                type: integer
              conditions:
                description: |-
                  `Complete`: all has moved. Its message says what the migration waits for, or why
                  it failed.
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
              phase:
                default: Pending
                description: "`Completed` and `Failed` are final. No data is lost when one fails."
                enum:
                - Pending
                - Running
                - Completed
                - Failed
                type: string
              sourceId:
                description: The start of the source's process that is being drained.
                nullable: true
                type: string
              targets:
                description: The nodes that have taken buckets.
                items:
                  type: string
                type: array
            type: object
        required:
        - spec
        title: Migration
        type: object
    served: true
    storage: true
    subresources:
      status: {}
---
# Refuses to delete a claim that holds Atoll's data, unless its deletion was announced first.
# A finalizer would not do: no new pod can mount a claim that is being deleted.
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicy
metadata:
  name: claim-protection.atoll.dev
  annotations:
    argocd.argoproj.io/sync-options: Prune=false,Delete=false
    helm.sh/resource-policy: keep
spec:
  failurePolicy: Fail
  matchConstraints:
    objectSelector:
      matchLabels: {atoll.dev/holds-data: "true"}
    resourceRules:
      - {apiGroups: [""], apiVersions: [v1], operations: [DELETE], resources: [persistentvolumeclaims]}
  validations:
    # A claim that is not bound holds nothing. The deletion of a namespace must be able to end.
    - expression: >-
        oldObject.?status.?phase.orValue('') != 'Bound'
        || oldObject.metadata.?annotations[?'atoll.dev/delete-data'].orValue('') == 'true'
        || namespaceObject.status.phase == 'Terminating'
      reason: Forbidden
      messageExpression: >-
        'this claim holds the data of an Atoll cluster. To delete that data, first run: kubectl annotate --namespace '
        + oldObject.metadata.namespace + ' pvc ' + oldObject.metadata.name + ' atoll.dev/delete-data=true'
---
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicyBinding
metadata:
  name: claim-protection.atoll.dev
  annotations:
    argocd.argoproj.io/sync-options: Prune=false,Delete=false
    helm.sh/resource-policy: keep
spec:
  policyName: claim-protection.atoll.dev
  validationActions: [Deny]
{{- end }}
