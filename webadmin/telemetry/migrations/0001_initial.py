import django.db.models.deletion
from django.db import migrations, models


class Migration(migrations.Migration):
    initial = True

    dependencies = [
        ("inventory", "0003_volume_placement"),
    ]

    operations = [
        migrations.CreateModel(
            name="Bookmark",
            fields=[
                (
                    "server",
                    models.OneToOneField(
                        on_delete=django.db.models.deletion.CASCADE,
                        primary_key=True,
                        related_name="+",
                        serialize=False,
                        to="inventory.server",
                    ),
                ),
                ("body", models.BinaryField()),
            ],
        ),
        migrations.CreateModel(
            name="Latest",
            fields=[
                (
                    "device",
                    models.OneToOneField(
                        on_delete=django.db.models.deletion.CASCADE,
                        primary_key=True,
                        related_name="latest",
                        serialize=False,
                        to="inventory.device",
                    ),
                ),
                ("at", models.DateTimeField(null=True)),
                ("body", models.BinaryField(default=b"")),
                ("oldest_change_at", models.DateTimeField(null=True)),
                ("release", models.CharField(blank=True, max_length=64)),
                ("errors", models.BigIntegerField(default=0)),
                ("dropped_reports", models.BigIntegerField(default=0)),
            ],
        ),
        migrations.CreateModel(
            name="Lock",
            fields=[
                ("name", models.CharField(max_length=32, primary_key=True, serialize=False)),
            ],
        ),
        migrations.CreateModel(
            name="Activity",
            fields=[
                (
                    "id",
                    models.BigAutoField(
                        auto_created=True, primary_key=True, serialize=False, verbose_name="ID"
                    ),
                ),
                ("span_s", models.IntegerField(default=0)),
                ("at", models.DateTimeField()),
                ("is_rolled_up", models.BooleanField(default=False)),
                ("pending_bytes", models.BigIntegerField(default=0)),
                ("records", models.BigIntegerField(default=0)),
                ("cancelled_records", models.BigIntegerField(default=0)),
                ("cancelled_bytes", models.BigIntegerField(default=0)),
                ("content_bytes", models.BigIntegerField(default=0)),
                ("novel_bytes", models.BigIntegerField(default=0)),
                ("wire_bytes", models.BigIntegerField(default=0)),
                ("opens", models.BigIntegerField(default=0)),
                ("fetches", models.BigIntegerField(default=0)),
                ("offline_misses", models.BigIntegerField(default=0)),
                ("breaks", models.BigIntegerField(default=0)),
                ("current_validations", models.BigIntegerField(default=0)),
                ("stale_validations", models.BigIntegerField(default=0)),
                (
                    "device",
                    models.ForeignKey(
                        db_index=False,
                        on_delete=django.db.models.deletion.CASCADE,
                        related_name="+",
                        to="inventory.device",
                    ),
                ),
                (
                    "volume",
                    models.ForeignKey(
                        on_delete=django.db.models.deletion.CASCADE,
                        related_name="+",
                        to="inventory.volume",
                    ),
                ),
            ],
            options={
                "verbose_name_plural": "activities",
                "indexes": [
                    models.Index(fields=["span_s", "at"], name="activity_by_time"),
                    models.Index(fields=["device", "span_s", "at"], name="activity_by_device"),
                    models.Index(
                        condition=models.Q(("is_rolled_up", False)),
                        fields=["id"],
                        name="activity_new",
                    ),
                ],
            },
        ),
        migrations.CreateModel(
            name="Chunk",
            fields=[
                (
                    "id",
                    models.BigAutoField(
                        auto_created=True, primary_key=True, serialize=False, verbose_name="ID"
                    ),
                ),
                ("at", models.DateTimeField(db_index=True)),
                ("batches", models.BigIntegerField()),
                ("records", models.BigIntegerField()),
                ("logged_bytes", models.BigIntegerField()),
                ("content_bytes", models.BigIntegerField()),
                ("wire_bytes", models.BigIntegerField()),
                ("duration_s", models.FloatField()),
                ("bandwidth_bps", models.FloatField(null=True)),
                ("outcome", models.CharField(max_length=64)),
                (
                    "device",
                    models.ForeignKey(
                        db_index=False,
                        on_delete=django.db.models.deletion.CASCADE,
                        related_name="+",
                        to="inventory.device",
                    ),
                ),
                (
                    "volume",
                    models.ForeignKey(
                        on_delete=django.db.models.deletion.CASCADE,
                        related_name="+",
                        to="inventory.volume",
                    ),
                ),
            ],
            options={
                "indexes": [models.Index(fields=["device", "at"], name="chunk_by_device")],
            },
        ),
        migrations.CreateModel(
            name="Clash",
            fields=[
                (
                    "id",
                    models.BigAutoField(
                        auto_created=True, primary_key=True, serialize=False, verbose_name="ID"
                    ),
                ),
                ("key", models.CharField(max_length=12)),
                ("kind", models.CharField(max_length=16)),
                ("opened_at", models.DateTimeField(db_index=True)),
                ("settled_at", models.DateTimeField(null=True)),
                ("settlement", models.CharField(default="open", max_length=16)),
                (
                    "device",
                    models.ForeignKey(
                        db_index=False,
                        on_delete=django.db.models.deletion.CASCADE,
                        related_name="+",
                        to="inventory.device",
                    ),
                ),
                (
                    "volume",
                    models.ForeignKey(
                        on_delete=django.db.models.deletion.CASCADE,
                        related_name="+",
                        to="inventory.volume",
                    ),
                ),
            ],
            options={
                "verbose_name_plural": "clashes",
                "constraints": [
                    models.UniqueConstraint(fields=("device", "key"), name="clashed_once")
                ],
            },
        ),
        migrations.CreateModel(
            name="LinkSample",
            fields=[
                (
                    "id",
                    models.BigAutoField(
                        auto_created=True, primary_key=True, serialize=False, verbose_name="ID"
                    ),
                ),
                ("span_s", models.IntegerField(default=0)),
                ("at", models.DateTimeField()),
                ("is_rolled_up", models.BooleanField(default=False)),
                ("reported_state", models.SmallIntegerField(null=True)),
                ("server", models.CharField(blank=True, max_length=64)),
                ("bandwidth_bps", models.FloatField(null=True)),
                ("receive_bps", models.FloatField(null=True)),
                ("rtt_ms", models.FloatField(null=True)),
                ("connected_s", models.BigIntegerField(default=0)),
                ("weak_s", models.BigIntegerField(default=0)),
                ("disconnected_s", models.BigIntegerField(default=0)),
                (
                    "device",
                    models.ForeignKey(
                        db_index=False,
                        on_delete=django.db.models.deletion.CASCADE,
                        related_name="+",
                        to="inventory.device",
                    ),
                ),
            ],
            options={
                "indexes": [
                    models.Index(fields=["span_s", "at"], name="link_by_time"),
                    models.Index(fields=["device", "span_s", "at"], name="link_by_device"),
                    models.Index(
                        condition=models.Q(("is_rolled_up", False)), fields=["id"], name="link_new"
                    ),
                ],
            },
        ),
        migrations.CreateModel(
            name="Receipt",
            fields=[
                (
                    "id",
                    models.BigAutoField(
                        auto_created=True, primary_key=True, serialize=False, verbose_name="ID"
                    ),
                ),
                ("run", models.CharField(max_length=12)),
                ("ranges", models.JSONField(default=list)),
                ("started_at", models.DateTimeField()),
                ("at", models.DateTimeField()),
                (
                    "device",
                    models.ForeignKey(
                        db_index=False,
                        on_delete=django.db.models.deletion.CASCADE,
                        related_name="+",
                        to="inventory.device",
                    ),
                ),
            ],
            options={
                "constraints": [
                    models.UniqueConstraint(fields=("device", "run"), name="one_receipt_a_run")
                ],
            },
        ),
        migrations.CreateModel(
            name="ServerSample",
            fields=[
                (
                    "id",
                    models.BigAutoField(
                        auto_created=True, primary_key=True, serialize=False, verbose_name="ID"
                    ),
                ),
                ("span_s", models.IntegerField(default=0)),
                ("at", models.DateTimeField()),
                ("is_rolled_up", models.BooleanField(default=False)),
                ("disk_used_percent", models.FloatField(null=True)),
                ("clients", models.IntegerField(null=True)),
                ("callbacks", models.IntegerField(default=0)),
                ("lag_entries", models.BigIntegerField(default=0)),
                ("operations", models.BigIntegerField(default=0)),
                ("breaks", models.BigIntegerField(default=0)),
                ("resolutions", models.BigIntegerField(default=0)),
                ("rewrites", models.BigIntegerField(default=0)),
                ("shared_rewrites", models.BigIntegerField(default=0)),
                (
                    "server",
                    models.ForeignKey(
                        db_index=False,
                        on_delete=django.db.models.deletion.CASCADE,
                        related_name="+",
                        to="inventory.server",
                    ),
                ),
            ],
            options={
                "indexes": [
                    models.Index(fields=["span_s", "at"], name="serving_by_time"),
                    models.Index(fields=["server", "span_s", "at"], name="serving_by_server"),
                    models.Index(
                        condition=models.Q(("is_rolled_up", False)),
                        fields=["id"],
                        name="serving_new",
                    ),
                ],
            },
        ),
    ]
