# One run on Kubernetes, with KubeRay 1.6 or later. Set the image and the job's URL, and then:
#   kubectl create secret generic fbdist-s3 --from-env-file=s3.env    # the AWS_* variables
#   kubectl apply -f cluster/rayjob.yaml
# KubeRay itself starts each node under `ulimit -n 65536`.
apiVersion: ray.io/v1
kind: RayJob
metadata:
  name: fbdist
spec:
  entrypoint: fbdist run s3://my-bucket/job.yaml --address auto
  backoffLimit: 3  # each retry gets a new cluster, and resumes
  shutdownAfterJobFinishes: true
  rayClusterSpec:
    rayVersion: "2.61.0"
    authOptions: {mode: token}
    enableInTreeAutoscaling: true
    headGroupSpec:
      rayStartParams: {num-cpus: "0", disable-usage-stats: "true"}
      template:
        spec:
          containers:
            - name: head
              image: registry.example.org/fbdist:0.1.0
              envFrom: [{secretRef: {name: fbdist-s3}}]
              resources:
                requests: {cpu: "2", memory: 8Gi}
                limits: {cpu: "2", memory: 8Gi}
    workerGroupSpecs:
      - groupName: workers
        replicas: 0
        minReplicas: 0
        maxReplicas: 32
        rayStartParams: {object-store-memory: "268435456"}
        template:
          spec:
            containers:
              - name: worker
                image: registry.example.org/fbdist:0.1.0
                envFrom: [{secretRef: {name: fbdist-s3}}]
                resources:
                  requests: {cpu: "8", memory: 17Gi}
                  limits: {cpu: "8", memory: 17Gi}
