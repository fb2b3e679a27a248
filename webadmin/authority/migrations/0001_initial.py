from django.db import migrations, models


class Migration(migrations.Migration):
    initial = True

    dependencies = []

    operations = [
        migrations.CreateModel(
            name="Authority",
            fields=[
                (
                    "id",
                    models.BigAutoField(
                        auto_created=True, primary_key=True, serialize=False, verbose_name="ID"
                    ),
                ),
                ("certificate_pem", models.TextField()),
                ("sealed_key", models.TextField(editable=False)),
                ("created_at", models.DateTimeField(auto_now_add=True)),
            ],
            options={
                "verbose_name_plural": "authorities",
            },
        ),
        migrations.CreateModel(
            name="Certificate",
            fields=[
                ("serial", models.BigIntegerField(primary_key=True, serialize=False)),
                ("role", models.CharField(max_length=16)),
                ("name", models.CharField(max_length=64)),
                ("user", models.CharField(blank=True, max_length=64)),
                ("public_key", models.CharField(editable=False, max_length=64)),
                ("issued_at", models.DateTimeField(auto_now_add=True)),
                ("expires_at", models.DateTimeField()),
                ("revoked_at", models.DateTimeField(db_index=True, null=True)),
            ],
        ),
    ]
