# Two replicas and a monitor. Create the log and the secrets first, as docs/deploy.md says.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: receiptlog
resources:
  - logd.yaml
  - monitor.yaml
images:
  - name: receiptlog
    newName: registry.example.com/receiptlog
    newTag: v1.0.0
