import django.core.validators
import django.db.models.deletion
from django.db import migrations, models


class Migration(migrations.Migration):
    initial = True

    dependencies = [
        ("jobs", "0002_pulse"),
    ]

    operations = [
        migrations.CreateModel(
            name="Target",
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
                ("address", models.CharField(max_length=1024)),
                ("host_key", models.CharField(blank=True, max_length=100)),
                ("endpoint", models.CharField(blank=True, max_length=255)),
                ("region", models.CharField(blank=True, max_length=64)),
                ("access_key_id", models.CharField(blank=True, max_length=128)),
                ("sealed_secret", models.TextField(blank=True, editable=False)),
                ("sealed_key", models.TextField(blank=True, editable=False)),
                ("repository_id", models.CharField(blank=True, editable=False, max_length=32)),
                ("is_default", models.BooleanField(default=False, verbose_name="default")),
                (
                    "keep_last",
                    models.PositiveSmallIntegerField(
                        default=3,
                        validators=[
                            django.core.validators.MinValueValidator(1),
                            django.core.validators.MaxValueValidator(1000),
                        ],
                        verbose_name="latest",
                    ),
                ),
                (
                    "keep_daily",
                    models.PositiveSmallIntegerField(
                        default=7,
                        validators=[
                            django.core.validators.MinValueValidator(0),
                            django.core.validators.MaxValueValidator(1000),
                        ],
                        verbose_name="daily",
                    ),
                ),
                (
                    "keep_weekly",
                    models.PositiveSmallIntegerField(
                        default=4,
                        validators=[
                            django.core.validators.MinValueValidator(0),
                            django.core.validators.MaxValueValidator(1000),
                        ],
                        verbose_name="weekly",
                    ),
                ),
                (
                    "keep_monthly",
                    models.PositiveSmallIntegerField(
                        default=12,
                        validators=[
                            django.core.validators.MinValueValidator(0),
                            django.core.validators.MaxValueValidator(1000),
                        ],
                        verbose_name="monthly",
                    ),
                ),
                ("stored_bytes", models.BigIntegerField(default=0, editable=False)),
            ],
            options={
                "verbose_name": "backup target",
                "ordering": ["-is_default", "name"],
                "constraints": [
                    models.UniqueConstraint(
                        condition=models.Q(("is_default", True)),
                        fields=("is_default",),
                        name="one_default",
                    )
                ],
            },
        ),
        migrations.CreateModel(
            name="Hold",
            fields=[
                (
                    "id",
                    models.BigAutoField(
                        auto_created=True, primary_key=True, serialize=False, verbose_name="ID"
                    ),
                ),
                ("attempt", models.PositiveIntegerField()),
                ("is_exclusive", models.BooleanField()),
                (
                    "job",
                    models.ForeignKey(
                        on_delete=django.db.models.deletion.CASCADE, related_name="+", to="jobs.job"
                    ),
                ),
                (
                    "target",
                    models.ForeignKey(
                        on_delete=django.db.models.deletion.CASCADE,
                        related_name="holds",
                        to="backups.target",
                    ),
                ),
            ],
        ),
        migrations.CreateModel(
            name="Backup",
            fields=[
                (
                    "id",
                    models.BigAutoField(
                        auto_created=True, primary_key=True, serialize=False, verbose_name="ID"
                    ),
                ),
                ("manifest_id", models.CharField(max_length=32)),
                ("cluster", models.CharField(max_length=64)),
                ("taken_at", models.DateTimeField()),
                ("volume_id", models.BigIntegerField()),
                ("volume_name", models.CharField(blank=True, max_length=64)),
                ("files", models.BigIntegerField()),
                ("size_bytes", models.BigIntegerField()),
                ("conflicts", models.BigIntegerField()),
                ("bytes_written", models.BigIntegerField()),
                ("verified_at", models.DateTimeField(null=True)),
                ("fault", models.TextField(blank=True)),
                (
                    "target",
                    models.ForeignKey(
                        on_delete=django.db.models.deletion.CASCADE,
                        related_name="backups",
                        to="backups.target",
                    ),
                ),
            ],
            options={
                "ordering": ["-taken_at", "-id"],
                "constraints": [
                    models.UniqueConstraint(fields=("target", "manifest_id"), name="listed_once")
                ],
            },
        ),
    ]
