# No Secret is defined here, so no key has a default. Pods wait until you have made one:
#
#   kubectl create secret generic freshrank \
#     --from-literal api-key="$(openssl rand -hex 24)" \
#     --from-literal admin-key="$(openssl rand -hex 24)" \
#     --from-literal redis-password="$(openssl rand -hex 24)"
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization

resources:
  - serving.yaml
  - scaling.yaml
  - trainer.yaml
  - redis.yaml
  - network.yaml

labels:
  - pairs:
      app.kubernetes.io/name: freshrank
    includeSelectors: true

# Settings for every role. The name gets a hash, so a change rolls the pods.
configMapGenerator:
  - name: freshrank
    literals:
      - FRESHRANK_DATA_DIR=/data
      - FRESHRANK_LOG_FORMAT=json
      # Uploads and kernels go on disk, since /data may be memory.
      - TMPDIR=/tmp
      - NUMBA_CACHE_DIR=/tmp/kernels

images:
  - name: freshrank
    newTag: 0.3.0
