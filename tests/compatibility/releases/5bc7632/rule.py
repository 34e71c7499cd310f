def rule(content):
    return content.replicas + content.available + content.in_service + content.losses + content.rate
