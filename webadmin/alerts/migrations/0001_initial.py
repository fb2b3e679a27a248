import django.db.models.deletion
from django.db import migrations, models


class Migration(migrations.Migration):
    initial = True

    dependencies = []

    operations = [
        migrations.CreateModel(
            name="Alert",
            fields=[
                (
                    "id",
                    models.BigAutoField(
                        auto_created=True, primary_key=True, serialize=False, verbose_name="ID"
                    ),
                ),
                ("kind", models.CharField(max_length=32)),
                ("subject", models.CharField(max_length=128)),
                ("summary", models.TextField()),
                ("next_step", models.TextField()),
                ("path", models.TextField(blank=True)),
                ("found_at", models.DateTimeField()),
                ("raised_at", models.DateTimeField(null=True)),
                ("announced_at", models.DateTimeField(null=True)),
                ("cleared_at", models.DateTimeField(db_index=True, null=True)),
            ],
            options={
                "ordering": ["-id"],
            },
        ),
        migrations.CreateModel(
            name="Recipient",
            fields=[
                (
                    "id",
                    models.BigAutoField(
                        auto_created=True, primary_key=True, serialize=False, verbose_name="ID"
                    ),
                ),
                ("label", models.CharField(max_length=254)),
                ("sealed_url", models.TextField(blank=True, editable=False)),
                ("sealed_secret", models.TextField(blank=True, editable=False)),
                ("delivered_at", models.DateTimeField(editable=False, null=True)),
                ("error", models.TextField(blank=True, editable=False)),
                ("failures", models.PositiveIntegerField(default=0, editable=False)),
                ("busy_until", models.DateTimeField(editable=False, null=True)),
            ],
            options={
                "ordering": ["label", "id"],
            },
        ),
        migrations.CreateModel(
            name="Rule",
            fields=[
                ("kind", models.CharField(max_length=32, primary_key=True, serialize=False)),
                ("is_enabled", models.BooleanField(default=True)),
                ("threshold", models.PositiveIntegerField()),
                ("hold_minutes", models.PositiveIntegerField()),
            ],
        ),
        migrations.CreateModel(
            name="Silence",
            fields=[
                (
                    "id",
                    models.BigAutoField(
                        auto_created=True, primary_key=True, serialize=False, verbose_name="ID"
                    ),
                ),
                ("kind", models.CharField(blank=True, max_length=32)),
                ("subject", models.CharField(blank=True, max_length=128)),
                ("until", models.DateTimeField()),
                ("reason", models.CharField(blank=True, max_length=200)),
                ("author", models.CharField(max_length=64)),
            ],
            options={
                "ordering": ["until"],
            },
        ),
        migrations.CreateModel(
            name="Notice",
            fields=[
                (
                    "id",
                    models.BigAutoField(
                        auto_created=True, primary_key=True, serialize=False, verbose_name="ID"
                    ),
                ),
                ("is_cleared", models.BooleanField()),
                (
                    "alert",
                    models.ForeignKey(
                        on_delete=django.db.models.deletion.CASCADE,
                        related_name="+",
                        to="alerts.alert",
                    ),
                ),
                (
                    "recipient",
                    models.ForeignKey(
                        on_delete=django.db.models.deletion.CASCADE,
                        related_name="notices",
                        to="alerts.recipient",
                    ),
                ),
            ],
            options={
                "ordering": ["id"],
            },
        ),
    ]
