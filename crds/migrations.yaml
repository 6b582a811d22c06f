# Generated from api/src/resources by operator/tests/generated.
---
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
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
