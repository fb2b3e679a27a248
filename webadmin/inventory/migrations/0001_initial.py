import django.core.validators
import django.db.models.deletion
from django.conf import settings
from django.db import migrations, models

import webadmin.inventory.models


class Migration(migrations.Migration):
    initial = True

    dependencies = [
        ("authority", "0001_initial"),
        migrations.swappable_dependency(settings.AUTH_USER_MODEL),
    ]

    operations = [
        migrations.CreateModel(
            name="DeletedVolume",
            fields=[
                ("id", models.BigIntegerField(primary_key=True, serialize=False)),
                ("name", models.CharField(max_length=64)),
                ("deleted_at", models.DateTimeField(auto_now_add=True)),
            ],
        ),
        migrations.CreateModel(
            name="Server",
            fields=[
                (
                    "id",
                    models.BigAutoField(
                        auto_created=True, primary_key=True, serialize=False, verbose_name="ID"
                    ),
                ),
                (
                    "name",
                    models.CharField(
                        max_length=64,
                        unique=True,
                        validators=[
                            django.core.validators.RegexValidator(
                                "\\A[A-Za-z0-9][A-Za-z0-9._-]*\\Z",
                                "Use letters, digits, dots, hyphens and underscores, and begin with a letter or a digit.",
                            )
                        ],
                    ),
                ),
                ("created_at", models.DateTimeField(auto_now_add=True)),
                (
                    "listen",
                    models.CharField(
                        default="0.0.0.0:2432",
                        help_text="Where it accepts connections. It learns this when it joins.",
                        max_length=255,
                        validators=[webadmin.inventory.models.validate_address],
                    ),
                ),
                (
                    "addresses",
                    models.JSONField(
                        help_text="Where others reach it, the best first.",
                        validators=[webadmin.inventory.models.validate_addresses],
                    ),
                ),
                (
                    "certificate",
                    models.OneToOneField(
                        blank=True,
                        editable=False,
                        null=True,
                        on_delete=django.db.models.deletion.PROTECT,
                        to="authority.certificate",
                    ),
                ),
            ],
            options={
                "ordering": ["name"],
                "abstract": False,
            },
        ),
        migrations.CreateModel(
            name="Publication",
            fields=[
                (
                    "id",
                    models.BigAutoField(
                        auto_created=True, primary_key=True, serialize=False, verbose_name="ID"
                    ),
                ),
                ("number", models.BigIntegerField(default=0)),
                ("body", models.BinaryField(default=b"")),
            ],
        ),
        migrations.CreateModel(
            name="Device",
            fields=[
                (
                    "id",
                    models.BigAutoField(
                        auto_created=True, primary_key=True, serialize=False, verbose_name="ID"
                    ),
                ),
                (
                    "name",
                    models.CharField(
                        max_length=64,
                        unique=True,
                        validators=[
                            django.core.validators.RegexValidator(
                                "\\A[A-Za-z0-9][A-Za-z0-9._-]*\\Z",
                                "Use letters, digits, dots, hyphens and underscores, and begin with a letter or a digit.",
                            )
                        ],
                    ),
                ),
                ("created_at", models.DateTimeField(auto_now_add=True)),
                ("last_seen", models.DateTimeField(blank=True, editable=False, null=True)),
                ("bandwidth_bps", models.FloatField(blank=True, editable=False, null=True)),
                ("pending_bytes", models.BigIntegerField(blank=True, editable=False, null=True)),
                (
                    "certificate",
                    models.OneToOneField(
                        blank=True,
                        editable=False,
                        null=True,
                        on_delete=django.db.models.deletion.PROTECT,
                        to="authority.certificate",
                    ),
                ),
                (
                    "user",
                    models.ForeignKey(
                        on_delete=django.db.models.deletion.CASCADE,
                        related_name="devices",
                        to=settings.AUTH_USER_MODEL,
                    ),
                ),
            ],
            options={
                "ordering": ["name"],
                "abstract": False,
            },
        ),
        migrations.CreateModel(
            name="Poll",
            fields=[
                (
                    "server",
                    models.OneToOneField(
                        on_delete=django.db.models.deletion.CASCADE,
                        primary_key=True,
                        serialize=False,
                        to="inventory.server",
                    ),
                ),
                ("polled_at", models.DateTimeField()),
                ("error", models.TextField(blank=True)),
                ("answered_at", models.DateTimeField(null=True)),
                ("body", models.BinaryField(default=b"")),
            ],
        ),
        migrations.CreateModel(
            name="Seat",
            fields=[
                (
                    "id",
                    models.BigAutoField(
                        auto_created=True, primary_key=True, serialize=False, verbose_name="ID"
                    ),
                ),
                ("position", models.PositiveSmallIntegerField()),
                (
                    "server",
                    models.ForeignKey(
                        on_delete=django.db.models.deletion.PROTECT,
                        related_name="seats",
                        to="inventory.server",
                    ),
                ),
            ],
            options={
                "ordering": ["position"],
            },
        ),
        migrations.CreateModel(
            name="Vsg",
            fields=[
                (
                    "id",
                    models.BigAutoField(
                        auto_created=True, primary_key=True, serialize=False, verbose_name="ID"
                    ),
                ),
                (
                    "name",
                    models.CharField(
                        max_length=64,
                        unique=True,
                        validators=[
                            django.core.validators.RegexValidator(
                                "\\A[A-Za-z0-9][A-Za-z0-9._-]*\\Z",
                                "Use letters, digits, dots, hyphens and underscores, and begin with a letter or a digit.",
                            )
                        ],
                    ),
                ),
                (
                    "servers",
                    models.ManyToManyField(
                        related_name="vsgs", through="inventory.Seat", to="inventory.server"
                    ),
                ),
            ],
            options={
                "verbose_name": "VSG",
                "ordering": ["name"],
            },
        ),
        migrations.AddField(
            model_name="seat",
            name="vsg",
            field=models.ForeignKey(
                on_delete=django.db.models.deletion.CASCADE,
                related_name="seats",
                to="inventory.vsg",
            ),
        ),
        migrations.CreateModel(
            name="Volume",
            fields=[
                (
                    "id",
                    models.BigAutoField(
                        auto_created=True, primary_key=True, serialize=False, verbose_name="ID"
                    ),
                ),
                (
                    "name",
                    models.CharField(
                        max_length=64,
                        unique=True,
                        validators=[
                            django.core.validators.RegexValidator(
                                "\\A[A-Za-z0-9][A-Za-z0-9._-]*\\Z",
                                "Use letters, digits, dots, hyphens and underscores, and begin with a letter or a digit.",
                            )
                        ],
                    ),
                ),
                ("is_root", models.BooleanField(default=False, editable=False)),
                (
                    "quota_bytes",
                    models.PositiveBigIntegerField(default=0, help_text="0 means no quota."),
                ),
                (
                    "blocks_conflicts",
                    models.BooleanField(
                        default=False,
                        help_text="Make an object in conflict unusable until it is repaired.",
                    ),
                ),
                ("history_days", models.PositiveSmallIntegerField(default=30)),
                ("founding_grants", models.JSONField(blank=True, default=list, editable=False)),
                ("founders", models.JSONField(default=list, editable=False)),
                ("created_at", models.DateTimeField(auto_now_add=True)),
                (
                    "vsg",
                    models.ForeignKey(
                        on_delete=django.db.models.deletion.PROTECT,
                        related_name="volumes",
                        to="inventory.vsg",
                        verbose_name="VSG",
                    ),
                ),
            ],
            options={
                "ordering": ["-is_root", "name"],
                "constraints": [
                    models.UniqueConstraint(
                        condition=models.Q(("is_root", True)),
                        fields=("is_root",),
                        name="one_root_volume",
                    )
                ],
            },
        ),
        migrations.AddConstraint(
            model_name="seat",
            constraint=models.UniqueConstraint(fields=("vsg", "server"), name="one_seat_each"),
        ),
    ]
