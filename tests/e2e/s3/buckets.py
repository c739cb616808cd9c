"""Buckets, listings, ACLs and CORS."""

from botocore import UNSIGNED

from rig import Case, client, fetch, s3, v4

PAGE = {"Origin": "https://www.a.example"}


class Buckets(Case):
    def test_a_buckets_life(self):
        self.assertIn(self.bucket, [bucket["Name"] for bucket in s3.list_buckets()["Buckets"]])
        s3.head_bucket(Bucket=self.bucket)
        self.assertIsNone(s3.get_bucket_location(Bucket=self.bucket)["LocationConstraint"])
        s3.create_bucket(Bucket=self.bucket)
        for other in [{"ACL": "public-read"}, {"CreateBucketConfiguration": {"LocationConstraint": "eu-west-1"}}]:
            self.refused("BucketAlreadyOwnedByYou", s3.create_bucket, Bucket=self.bucket, **other)
        self.refused("InvalidBucketName", s3.create_bucket, Bucket="No_Such")
        self.put()
        self.refused("BucketNotEmpty", s3.delete_bucket, Bucket=self.bucket)
        s3.delete_object(**self.at())
        s3.delete_bucket(Bucket=self.bucket)
        self.refused("404", s3.head_bucket, Bucket=self.bucket)
        for call in [self.put, self.get, self.keys]:
            self.refused("NoSuchBucket", call)

    def test_listings_page_through_keys_and_folders(self):
        keys = ["a b", "a+b/1", "a+b/2", "a+b/c/3", "b%20", "c/1", "d"]
        for key in keys:
            self.put(key)
        for operation in ["list_objects", "list_objects_v2"]:
            for options, expected in [
                ({}, keys),
                ({"Delimiter": "/"}, ["a b", "a+b/", "b%20", "c/", "d"]),
                ({"Delimiter": "/", "Prefix": "a+b/"}, ["a+b/1", "a+b/2", "a+b/c/"]),
                ({"Marker" if operation == "list_objects" else "StartAfter": "b%20"}, ["c/1", "d"]),
            ]:
                for size in [1, 2, 1000]:
                    found = []
                    for page in s3.get_paginator(operation).paginate(Bucket=self.bucket, MaxKeys=size, **options):
                        names = [entry["Key"] for entry in page.get("Contents", [])]
                        names += [entry["Prefix"] for entry in page.get("CommonPrefixes", [])]
                        self.assertLessEqual(len(names), size)
                        found += sorted(names)
                    self.assertEqual(found, expected, (operation, options, size))
        self.assertEqual(s3.list_objects_v2(Bucket=self.bucket, MaxKeys=0)["KeyCount"], 0)

    def test_public_read_for_an_object_and_for_a_bucket(self):
        def statuses():
            return [fetch("GET", self.url(key)).status for key in "ab"]

        self.put("a", ACL="public-read")
        self.put("b", ACL="bucket-owner-full-control")
        self.assertEqual(statuses(), [200, 401])
        stranger = client(signature_version=UNSIGNED)
        self.assertEqual(stranger.get_object(**self.at("a"))["Body"].read(), b"data")
        self.refused("AccessDenied", stranger.get_object, **self.at("b"))

        policy = s3.get_object_acl(**self.at("a"))
        s3.put_object_acl(**self.at("b"), AccessControlPolicy={name: policy[name] for name in ["Owner", "Grants"]})
        s3.put_object_acl(**self.at("a"), ACL="private")
        self.assertEqual(statuses(), [401, 200])

        s3.put_bucket_acl(Bucket=self.bucket, ACL="public-read-write")
        self.assertEqual(statuses(), [200, 200])
        self.assertEqual(s3.get_bucket_acl(Bucket=self.bucket)["Grants"], policy["Grants"])
        self.refused("AccessDenied", stranger.put_object, **self.at("c"), Body=b"x")
        self.refused("AccessDenied", stranger.list_objects_v2, Bucket=self.bucket)
        s3.put_bucket_acl(Bucket=self.bucket, ACL="private")
        self.assertEqual(statuses(), [401, 200])

    def preflight(self, method, names, page=PAGE):
        asks = {"Access-Control-Request-Method": method, "Access-Control-Request-Headers": names}
        return fetch("OPTIONS", self.url(), page | asks)

    def test_any_page_may_seek_and_upload_by_a_presigned_url(self):
        headers = self.preflight("PUT", "content-type").headers
        self.assertIn("PUT", headers["Access-Control-Allow-Methods"])
        self.assertIn("Range", headers["Access-Control-Allow-Headers"])
        for key, signer in [("old", s3), ("new", v4)]:
            url = signer.generate_presigned_url(
                "put_object", {**self.at(key), "ContentType": "a/b", "ACL": "public-read"}
            )
            stored = fetch("PUT", url, PAGE | {"Content-Type": "a/b", "x-amz-acl": "public-read"}, b"sent")
            self.assertEqual((stored.status, stored.headers["Access-Control-Allow-Origin"]), (200, "*"), stored.data)
            self.assertIn("ETag", stored.headers["Access-Control-Expose-Headers"])
            self.assertEqual(fetch("GET", self.url(key)).data, b"sent")

    def test_rules_narrow_which_pages_may(self):
        self.put(ACL="public-read")
        self.refused("NoSuchCORSConfiguration", s3.get_bucket_cors, Bucket=self.bucket)
        rules = [{"AllowedOrigins": ["https://*.a.example"], "AllowedMethods": ["GET"], "MaxAgeSeconds": 9}]
        s3.put_bucket_cors(Bucket=self.bucket, CORSConfiguration={"CORSRules": rules})
        self.assertEqual(s3.get_bucket_cors(Bucket=self.bucket)["CORSRules"], rules)
        other = {"Origin": "https://b.example"}
        answers = [self.preflight("GET", "range"), self.preflight("PUT", ""), self.preflight("GET", "", other)]
        self.assertEqual([answer.status for answer in answers], [200, 403, 403])
        allowed = [fetch("GET", self.url(), page).headers["Access-Control-Allow-Origin"] for page in [PAGE, other]]
        self.assertEqual(allowed, [PAGE["Origin"], None])
        s3.delete_bucket_cors(Bucket=self.bucket)
        self.assertEqual(self.preflight("PUT", "", other).status, 204)
