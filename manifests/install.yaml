# Installs the operator without Helm. It needs the namespace atoll-system, and the folder crds.
# Generated from charts/atoll-operator by e2e/tests/kubernetes.
---
# Source: atoll-operator/templates/rbac.yaml
apiVersion: v1
kind: ServiceAccount
metadata:
  name: atoll-operator
  namespace: "atoll-system"
  labels:
    app.kubernetes.io/name: atoll-operator
    app.kubernetes.io/instance: "atoll-operator"
    app.kubernetes.io/version: "0.1.0"
---
# Source: atoll-operator/templates/rbac.yaml
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: atoll-operator
  labels:
    app.kubernetes.io/name: atoll-operator
    app.kubernetes.io/instance: "atoll-operator"
    app.kubernetes.io/version: "0.1.0"
rules:
  # The operator never writes a spec.
  - apiGroups: [atoll.dev]
    resources: [storagevolumes, coordinators, buddygroups]
    verbs: [list, watch]
  - apiGroups: [atoll.dev]
    resources: [migrations]
    verbs: [list, watch, create, delete]
  - apiGroups: [atoll.dev]
    resources: [storagevolumes/status, coordinators/status, buddygroups/status, migrations/status]
    verbs: [patch]
  - apiGroups: [""]
    resources: [pods]
    verbs: [list, watch, create, patch, delete]
  - apiGroups: [""]
    resources: [services]
    verbs: [get, list, watch, create, patch]
  - apiGroups: [policy]
    resources: [poddisruptionbudgets]
    verbs: [get, list, watch, create, patch]
  # It cannot delete a claim, and can neither list nor change Secrets.
  - apiGroups: [""]
    resources: [persistentvolumeclaims]
    verbs: [get, create, patch]
  - apiGroups: [""]
    resources: [secrets]
    verbs: [get, create]
  - apiGroups: [""]
    resources: [configmaps]
    verbs: [get]
  - apiGroups: [events.k8s.io]
    resources: [events]
    verbs: [create]
---
# Source: atoll-operator/templates/rbac.yaml
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
metadata:
  name: atoll-operator
  labels:
    app.kubernetes.io/name: atoll-operator
    app.kubernetes.io/instance: "atoll-operator"
    app.kubernetes.io/version: "0.1.0"
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: ClusterRole, name: atoll-operator}
subjects:
  - {kind: ServiceAccount, name: atoll-operator, namespace: "atoll-system"}
---
# Source: atoll-operator/templates/rbac.yaml
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  name: atoll-operator-election
  namespace: "atoll-system"
  labels:
    app.kubernetes.io/name: atoll-operator
    app.kubernetes.io/instance: "atoll-operator"
    app.kubernetes.io/version: "0.1.0"
rules:
  - apiGroups: [coordination.k8s.io]
    resources: [leases]
    verbs: [create]
  - apiGroups: [coordination.k8s.io]
    resources: [leases]
    resourceNames: [atoll-operator]
    verbs: [get, patch]
---
# Source: atoll-operator/templates/rbac.yaml
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  name: atoll-operator-election
  namespace: "atoll-system"
  labels:
    app.kubernetes.io/name: atoll-operator
    app.kubernetes.io/instance: "atoll-operator"
    app.kubernetes.io/version: "0.1.0"
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: Role, name: atoll-operator-election}
subjects:
  - {kind: ServiceAccount, name: atoll-operator, namespace: "atoll-system"}

---
# Source: atoll-operator/templates/deployment.yaml
apiVersion: apps/v1
kind: Deployment
metadata:
  name: atoll-operator
  namespace: "atoll-system"
  labels:
    app.kubernetes.io/name: atoll-operator
    app.kubernetes.io/instance: "atoll-operator"
    app.kubernetes.io/version: "0.1.0"
spec:
  replicas: 1
  selector:
    matchLabels:
      app.kubernetes.io/name: atoll-operator
      app.kubernetes.io/instance: "atoll-operator"
  template:
    metadata:
      labels:
        app.kubernetes.io/instance: atoll-operator
        app.kubernetes.io/name: atoll-operator
        app.kubernetes.io/version: 0.1.0
    spec:
      serviceAccountName: atoll-operator
      securityContext:
        runAsNonRoot: true
        seccompProfile:
          type: RuntimeDefault
      containers:
        - name: operator
          image: "atoll:0.1.0"
          imagePullPolicy: IfNotPresent
          args:
            - operator
            - --image=atoll:0.1.0
            - --lease-name=atoll-operator
            - --name=$(POD_NAME)
            - --address=$(POD_IP)
            - --metrics=:9400
          env:
            - name: POD_NAME
              valueFrom: {fieldRef: {fieldPath: metadata.name}}
            - name: POD_IP
              valueFrom: {fieldRef: {fieldPath: status.podIP}}
          ports:
            - name: metrics
              containerPort: 9400
          # Neither probe depends on the API server.
          readinessProbe:
            httpGet: {path: /readyz, port: metrics}
            periodSeconds: 2
            timeoutSeconds: 3
          livenessProbe:
            httpGet: {path: /livez, port: metrics}
            timeoutSeconds: 3
          resources:
            limits:
              memory: 256Mi
            requests:
              cpu: 20m
              memory: 64Mi
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities:
              drop: [ALL]
      tolerations:
        # Kubernetes would wait five minutes before it replaces an operator whose node is lost.
        - {key: node.kubernetes.io/not-ready, operator: Exists, effect: NoExecute, tolerationSeconds: 10}
        - {key: node.kubernetes.io/unreachable, operator: Exists, effect: NoExecute, tolerationSeconds: 10}
