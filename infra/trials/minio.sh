#!/usr/bin/env bash
# Run a job with its input and output on MinIO, over TLS. Needs openssl, and conda-forge's minio-server.
set -euo pipefail
# shellcheck source=infra/trials/common.sh
. "$(dirname "$0")/common.sh"
isolate "$repository/infra/local-s3" minio

minio --version | sed -n 1p
try_store MinIO

fbdist run s3://trial/job.yaml --output s3://trial/second --workers 0 --set start_from=s3://trial/out >second.log 2>&1
grep -q '^orientation  *0 ' second.log
s3 's3.get("trial/second/", "second/", recursive=True)'
same_as_local second "a job starts from another result's directions"

# MinIO's own token service hands out the short-lived keys of a role, as Amazon's does.
printf '%s\n' '[profile role]' 'role_arn = arn:minio:iam:::role/trial' 'source_profile = keys' '[profile keys]' \
  "aws_access_key_id = $AWS_ACCESS_KEY_ID" "aws_secret_access_key = $AWS_SECRET_ACCESS_KEY" >config
with_role() { env -u AWS_ACCESS_KEY_ID -u AWS_SECRET_ACCESS_KEY AWS_CONFIG_FILE=config AWS_PROFILE=role "$@"; }
with_role fbdist run s3://trial/job.yaml --output s3://trial/role --workers 0 >/dev/null
s3 's3.get("trial/role/", "role/", recursive=True)'
same_as_local role "a profile that assumes a role"

s3 'import json, numpy, zarr
scan = numpy.random.default_rng(0).integers(1, 255, (16, 32, 48), "u1")
scan[:, :, 32:] = 0
zarr.create_array("holes.zarr", data=scan, chunks=(16, 16, 16))
s3.mkdir("public"); s3.put("holes.zarr", "public/holes.zarr", recursive=True)
rule = {"Effect": "Allow", "Principal": {"AWS": ["*"]}, "Action": ["s3:GetObject"], "Resource": ["arn:aws:s3:::public/*"]}
s3.call_s3("put_bucket_policy", Bucket="public", Policy=json.dumps({"Version": "2012-10-17", "Statement": [rule]}))'
rm -r local
fbdist run job.yaml --workers 0 --set input.path=holes.zarr >/dev/null 2>&1
env -u AWS_ACCESS_KEY_ID -u AWS_SECRET_ACCESS_KEY \
  fbdist run job.yaml --workers 0 --output public --set input.path=s3://public/holes.zarr >/dev/null
same_as_local public "a public bucket that cannot be listed is read without keys"
