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
