# Generated from api/src/resources by operator/tests/generated.
---
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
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
