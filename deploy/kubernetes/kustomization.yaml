apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - configmap.yaml
  - statefulset.yaml
  - service.yaml
  - disruption-budget.yaml
  - network-policy.yaml
images:
  # Add newName: for the place to which you pushed the image.
  - name: stepgate
    newTag: 0.1.0
