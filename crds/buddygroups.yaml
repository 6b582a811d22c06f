# Generated from api/src/resources by operator/tests/generated.
---
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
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
