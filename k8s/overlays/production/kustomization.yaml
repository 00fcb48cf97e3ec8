# A namespace of its own, three to twenty replicas spread over zones, and more memory.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization

namespace: freshrank

# namespace.yaml is applied by itself. Were it listed here, `kubectl delete -k` would delete the
# namespace, and with it the volume that holds the only copy of the events.
resources:
  - ../../base

# Name the registry that you pushed the image to.
images:
  - name: freshrank
    newName: registry.example.com/freshrank
    newTag: 0.3.0

configMapGenerator:
  - name: freshrank
    behavior: merge
    literals:
      - FRESHRANK_WORKERS=2

patches:
  - path: serving.yaml
  - path: trainer.yaml
  - path: redis.yaml
  # A strategic merge would replace the whole claim.
  - target: {kind: StatefulSet, name: freshrank-redis}
    patch: |-
      - op: replace
        path: /spec/volumeClaimTemplates/0/spec/resources/requests/storage
        value: 64Gi
