# An on-demand head, and spot workers that come and go with the work. Set the image, the region and an
# instance profile that may use your buckets (the head's must also be allowed to start instances). Then:
#   ray up cluster/aws-spot.yaml
#   ray exec cluster/aws-spot.yaml 'fbdist run s3://my-bucket/job.yaml --address auto'
#   ray down cluster/aws-spot.yaml
cluster_name: fbdist
max_workers: 32
upscaling_speed: 4
idle_timeout_minutes: 2
provider: {type: aws, region: us-west-2, cache_stopped_nodes: false}
auth: {ssh_user: ubuntu}
docker:
  image: registry.example.org/fbdist:0.1.0
  container_name: fbdist
  run_options: [--user=root, "--ulimit nofile=65536:65536"]

head_node_type: head
available_node_types:
  head:
    resources: {CPU: 0}
    node_config:
      InstanceType: m6i.xlarge
      IamInstanceProfile: {Name: fbdist-head}
  spot:
    min_workers: 0
    max_workers: 32
    resources: {}
    node_config:
      InstanceType: m6i.8xlarge  # one type: results are equal bit for bit only on one kind of CPU
      InstanceMarketOptions: {MarketType: spot}
      IamInstanceProfile: {Name: fbdist-worker}

setup_commands: []  # the image has everything
head_setup_commands: []
# A second `ray up` runs these again. Each node's Ray is alone in its container, so only that is stopped.
head_start_ray_commands:
  - ray stop
  - ulimit -n 65536; ray start --head --port=6379 --autoscaling-config=~/ray_bootstrap_config.yaml --disable-usage-stats
worker_start_ray_commands:
  - ray stop
  - ulimit -n 65536; ray start --address=$RAY_HEAD_IP:6379 --object-store-memory=268435456
