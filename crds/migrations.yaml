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
              One move of all of a node's buckets to the other nodes. The operator makes one before it removes
              a pod. Make one to drain a node: it goes on caching and answering, and takes no bucket until its
              pod is deleted or `atoll drain --undo` is run.
            properties:
              reason:
                default: Drain
                description: Why the buckets move. `ScaleIn` and `Roll` are the operator's.
                enum:
                - Drain
                - ScaleIn
                - Roll
                type: string
              source:
                description: The name of the node's pod.
                maxLength: 253
                minLength: 1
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
                description: About how much they hold, without values over 128 KiB. None of it is copied.
                format: int64
                type: integer
              conditions:
                description: |-
                  `Complete`: the source owns no bucket. Its message says what the migration waits for, or why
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
