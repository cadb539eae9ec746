# One agent on each node labelled vpm/border=true. HOP numbers differ from node to node, so the
# ConfigMap holds one settings file for each, named after the node.
apiVersion: v1
kind: Namespace
metadata:
  name: vpm
  labels:
    # The stricter levels forbid the host's network.
    pod-security.kubernetes.io/enforce: privileged
---
apiVersion: v1
kind: ConfigMap
metadata:
  name: vpm-agent
  namespace: vpm
data:
  border-1.toml: |
    domain = "X"
    iface = "eth1"
    hop_id = 5
    peer_hop = 6
---
apiVersion: apps/v1
kind: DaemonSet
metadata:
  name: vpm-agent
  namespace: vpm
spec:
  selector:
    matchLabels:
      app.kubernetes.io/name: vpm-agent
  template:
    metadata:
      labels:
        app.kubernetes.io/name: vpm-agent
    spec:
      nodeSelector:
        vpm/border: "true"
      hostNetwork: true
      automountServiceAccountToken: false
      containers:
        - name: agent
          # Build it from the Dockerfile, push it to your registry, and name it here.
          image: registry.example/vpm:0.1.0
          command:
            - vpm-agent
            - --config=/etc/vpm/$(NODE_NAME).toml
            - --listen=[$(NODE_IP)]:9477
            - --log-format=json
          env:
            - name: NODE_NAME
              valueFrom:
                fieldRef:
                  fieldPath: spec.nodeName
            - name: NODE_IP
              valueFrom:
                fieldRef:
                  fieldPath: status.hostIP
          ports:
            - name: metrics
              containerPort: 9477
          readinessProbe:
            httpGet:
              path: /metrics
              port: metrics
            timeoutSeconds: 5
          resources:
            requests:
              cpu: 500m
              memory: 512Mi
            limits:
              memory: 2Gi
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            seccompProfile:
              type: RuntimeDefault
            capabilities:
              drop: [ALL]
              # A pod cannot raise its limit on locked memory, so the rings need IPC_LOCK.
              add: [BPF, PERFMON, NET_ADMIN, NET_RAW, IPC_LOCK]
          volumeMounts:
            - name: settings
              mountPath: /etc/vpm
              readOnly: true
            - name: state
              mountPath: /var/lib/vpm
            - name: tmp
              mountPath: /tmp
      volumes:
        - name: settings
          configMap:
            name: vpm-agent
        - name: state
          hostPath:
            path: /var/lib/vpm
            type: DirectoryOrCreate
        - name: tmp
          emptyDir: {}
