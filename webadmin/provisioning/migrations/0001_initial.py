import django.core.validators
import django.db.models.deletion
from django.db import migrations, models


class Migration(migrations.Migration):
    initial = True

    dependencies = [
        ("inventory", "0003_volume_placement"),
    ]

    operations = [
        migrations.CreateModel(
            name="SshHost",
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
                    "hostname",
                    models.CharField(
                        max_length=253,
                        validators=[
                            django.core.validators.RegexValidator(
                                "\\A[A-Za-z0-9:][A-Za-z0-9.:_-]*\\Z",
                                "Give a host name or an IP address, without a port.",
                            )
                        ],
                    ),
                ),
                (
                    "port",
                    models.IntegerField(
                        default=22,
                        validators=[
                            django.core.validators.MinValueValidator(1),
                            django.core.validators.MaxValueValidator(65535),
                        ],
                    ),
                ),
                (
                    "username",
                    models.CharField(
                        max_length=64,
                        validators=[
                            django.core.validators.RegexValidator(
                                "\\A[^\\x00-\\x1f~][^\\x00-\\x1f]*\\Z",
                                "Give one line, with no ~ first.",
                            )
                        ],
                    ),
                ),
                ("sealed_secret", models.TextField(blank=True, editable=False)),
                ("host_key", models.TextField(blank=True, editable=False)),
                ("is_trusted", models.BooleanField(default=False, editable=False)),
                (
                    "folder",
                    models.CharField(
                        default=".local/share/codetta/server",
                        max_length=1024,
                        validators=[
                            django.core.validators.RegexValidator(
                                "\\A[^\\x00-\\x1f~][^\\x00-\\x1f]*\\Z",
                                "Give one line, with no ~ first.",
                            )
                        ],
                    ),
                ),
                (
                    "python",
                    models.CharField(
                        default="python3",
                        max_length=1024,
                        validators=[
                            django.core.validators.RegexValidator(
                                "\\A[^\\x00-\\x1f~][^\\x00-\\x1f]*\\Z",
                                "Give one line, with no ~ first.",
                            )
                        ],
                    ),
                ),
                ("is_offline", models.BooleanField(default=False)),
                ("uses_systemd", models.BooleanField(default=True)),
                ("addresses", models.JSONField(blank=True, default=list, editable=False)),
                ("build", models.CharField(blank=True, editable=False, max_length=64)),
                ("created_at", models.DateTimeField(auto_now_add=True)),
                (
                    "server",
                    models.OneToOneField(
                        blank=True,
                        editable=False,
                        null=True,
                        on_delete=django.db.models.deletion.CASCADE,
                        related_name="ssh_host",
                        to="inventory.server",
                    ),
                ),
            ],
            options={
                "verbose_name": "SSH host",
                "ordering": ["name"],
            },
        ),
    ]
