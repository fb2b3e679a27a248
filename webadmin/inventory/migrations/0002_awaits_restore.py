from django.db import migrations, models


class Migration(migrations.Migration):
    dependencies = [
        ("inventory", "0001_initial"),
    ]

    operations = [
        migrations.AddField(
            model_name="volume",
            name="awaits_restore",
            field=models.BooleanField(default=False, editable=False),
        ),
        migrations.AlterField(
            model_name="volume",
            name="founders",
            field=models.JSONField(blank=True, default=list, editable=False),
        ),
    ]
