# A nightly sweep in one pod. Set the image and the URLs; the secret holds the AWS_* variables.
apiVersion: batch/v1
kind: CronJob
metadata:
  name: fbdist-sweep
spec:
  schedule: "0 1 * * *"
  concurrencyPolicy: Forbid
  jobTemplate:
    spec:
      backoffLimit: 2  # a retry resumes
      template:
        spec:
          restartPolicy: Never
          containers:
            - name: sweep
              image: registry.example.org/fbdist:0.1.0
              command: [fbdist, sweep, "s3://my-bucket/inbox"]
              args: ["--job=s3://my-bucket/template.yaml", "--output=s3://my-bucket/results", "--settle=900"]
              envFrom: [{secretRef: {name: fbdist-s3}}]
              resources:
                requests: {cpu: "16", memory: 34Gi}
                limits: {cpu: "16", memory: 34Gi}
